import os
import sys

import pytest


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["cpu", "gpu"])
def backend(request):
    native = {"darwin": "metal", "win32": "dx12"}.get(sys.platform, "vulkan")
    return "cpu" if request.param == "cpu" else os.environ.get("WAVEPACKETS_TEST_BACKEND", native)
