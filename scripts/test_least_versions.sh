#!/bin/sh
# Runs Python's tests with the least versions of its dependencies, on the wheel that test_python.sh has built.
# Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
work="${CARGO_TARGET_DIR:-target}"

python3 -m venv "$work/python-least"
"$work/python-least/bin/python" -m pip install --quiet --disable-pip-version-check --requirement python/tests/least.txt
"$work/python-least/bin/python" -m pip install --quiet --disable-pip-version-check --force-reinstall --no-deps "$work"/wheels/*.whl
"$work/python-least/bin/python" -m pytest --quiet "$@"
