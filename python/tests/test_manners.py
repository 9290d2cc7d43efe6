"""Errors, warnings, progress and interruption."""

import io
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import wavepackets as wp
from data import ROOT, events, noise, write_segy
from tqdm import tqdm

CUBE = noise((8, 9, 20))


def with_sample(value):
    cube = CUBE.astype("f8")
    cube[1, 2, 3] = value
    return cube


@pytest.mark.parametrize(
    ("kind", "words", "call"),
    [
        (ValueError, "2D section or a 3D cube", lambda: wp.denoise(CUBE[0, 0])),
        (ValueError, "at least one sample", lambda: wp.Plan((3, 0, 4))),
        (ValueError, "at least one sample", lambda: wp.denoise(CUBE[:0])),
        (ValueError, "make them agree", lambda: wp.Plan((8, 9, 21)).forward(CUBE)),
        (ValueError, "another plan", lambda: wp.Plan((8, 9, 21)).adjoint(wp.Plan(CUBE.shape).zeros())),
        (ValueError, "out must be", lambda: wp.Plan(CUBE.shape).forward(CUBE, out=np.zeros(3))),
        (ValueError, r"\[1, 2, 3\] is", lambda: wp.compress(with_sample(np.inf), snr=9)),
        (ValueError, "exactly one of", lambda: wp.compress(CUBE, snr=9, bits=1)),
        (ValueError, "exactly one of", lambda: wp.compress(CUBE)),
        (ValueError, "rounds cannot be -1", lambda: wp.interpolate(CUBE, rounds=-1)),
        (ValueError, "shapes agree", lambda: wp.interpolate(CUBE, missing=np.zeros((9, 8)))),
        (ValueError, "cuda", lambda: wp.Plan((4, 4), backend="cuda")),
        (ValueError, "not a .wpk file", lambda: wp.decompress(write_segy("a.sgy", CUBE))),
        (ValueError, "with zero_nan", lambda: wp.compare(CUBE, wp.open(write_segy("a.sgy", CUBE), zero_nan=True))),
        (OverflowError, "scale the data down", lambda: wp.denoise(with_sample(1e300))),
        (TypeError, "real numbers", lambda: wp.denoise(CUBE * 1j)),
        (TypeError, "mask would be ignored", lambda: wp.Plan(CUBE.shape).forward(np.ma.masked_greater(CUBE, 1))),
        (ValueError, "no box with the id 99999", lambda: wp.Plan(CUBE.shape, boxes=[0, 99999])),
        (ValueError, "2 flags", lambda: wp.Plan((40, 40), boxes=[True, False])),
        (TypeError, "snr cannot be 'high'", lambda: wp.compress(CUBE, snr="high")),
        (TypeError, "unexpected keyword argument 'strenght'", lambda: wp.denoise(CUBE, strenght=2)),
        (TypeError, "gathers applies only", lambda: wp.denoise(CUBE, gathers=True)),
        (TypeError, "give a target", lambda: wp.denoise("a.sgy")),
        (FileNotFoundError, "a.sgy", lambda: wp.open("a.sgy")),
        (FileExistsError, "overwrite=True", lambda: wp.denoise(CUBE, write_segy("a.sgy", CUBE))),
        (MemoryError, r"pass memory=\d+", lambda: wp.denoise(CUBE, "a.npy", memory=1000)),
        (
            wp.DamagedFileError,
            "skip_damaged=True",
            lambda: wp.decompress(wp.compress(CUBE, snr=9, segment=(4, 9, 20))[:-9] + bytes(9)),
        ),
        (wp.DeviceError, "choose one of", lambda: wp.Plan((4, 4), backend="dx12" if os.name != "nt" else "metal")),
    ],
)
def test_errors_are_of_fitting_kinds(kind, words, call):
    with pytest.raises(kind, match=words) as caught:
        call()
    assert "--" not in str(caught.value)


def test_no_message_of_the_library_keeps_a_flag():
    sources = [path for path in (ROOT / "src").rglob("*.rs") if "cli" not in path.relative_to(ROOT).parts]
    texts = [text for path in sources for text in re.findall(r'"(?:[^"\\\n]|\\.)*"', path.read_text("utf-8"))]
    assert len(texts) > 500
    # This one is a remedy's plain wording, which Python replaces.
    assert [text for text in texts if re.search(r"--[a-z]", text)] == [
        '"read them as IEEE floats (--sample-format ieee on the command line)"'
    ]
    Path("my --shape.npy").touch()
    with pytest.raises(FileExistsError, match="my --shape.npy exists"):
        wp.convert(CUBE, "my --shape.npy")


def test_every_remedy_that_is_a_setting_names_an_argument():
    remedies = set(re.findall(r"Self::(\w+)", (ROOT / "src/error/remedy.rs").read_text("utf-8"))) - {"new"}
    wording = (ROOT / "python/src/wording.rs").read_text("utf-8")
    assert remedies - set(re.findall(r"Remedy::(\w+)", wording)) == {"ViewFkSpectrum"}
    arguments = (ROOT / "python/tests/released.txt").read_text("utf-8")
    arguments += (ROOT / "python/wavepackets/_options.py").read_text("utf-8")
    assert [name for name in re.findall(r"(\w+)=", wording) if f" {name}" not in arguments] == []


def test_warnings_point_at_the_caller_and_name_arguments():
    fading = noise((10, 10, 200)) * np.logspace(0, -3, 200, dtype="f4")
    with pytest.warns(wp.WavepacketsWarning, match="pass balance=True") as caught:
        wp.compress(fading, snr=20)
    assert [warning.filename for warning in caught] == [__file__]
    wp.compress(fading, snr=20, balance=True)
    holed = CUBE.copy()
    holed[:3, :3] = -999.25
    with pytest.warns(wp.WavepacketsWarning, match="pass null=None"):
        wp.convert(wp.open(write_segy("a.sgy", holed)), "b.npy")
        wp.compress("b.npy", "a.wpk", max_error=0.1)
    wp.compress("b.npy", "b.wpk", max_error=0.1, null=None)


def test_progress_drives_tqdm():
    shares = []
    with tqdm(total=1.0, file=io.StringIO()) as bar:

        def progress(done):
            shares.append(done)
            bar.update(done - bar.n)

        wp.interpolate(noise((40, 40, 64)), factor=2, rounds=40, progress=progress)
        assert bar.n == pytest.approx(1)
    assert shares == sorted(shares) and any(0 < share < 1 for share in shares)


@pytest.fixture
def hears_ctrl_c():
    """A shell starts background jobs with SIGINT ignored, and Python then installs no handler for it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_a_job_while_other_threads_run(hears_ctrl_c):
    started = threading.Event()
    shares = []

    def progress(done):
        shares.append(done)
        if done > 0:
            started.set()

    def interrupt():
        started.wait()
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        wp.interpolate(noise((40, 40, 64)), "out.npy", factor=2, rounds=10_000, progress=progress)
    assert shares[-1] < 0.5 and os.listdir() == []


def test_an_exception_in_the_callback_is_the_calls():
    with pytest.raises(ZeroDivisionError):
        wp.interpolate(noise((40, 40, 64)), factor=2, rounds=10_000, progress=lambda done: 1 / (done == 0))


def test_only_numpy_is_imported_and_the_command_gives_its_exit_code():
    extras = "{'scipy', 'pylops', 'xarray', 'zarr', 'dask', 'distributed', 'matplotlib'}"
    subprocess.run(
        [sys.executable, "-c", f"import sys, wavepackets; assert not {extras} & set(sys.modules)"], check=True
    )
    np.save("a.npy", events((8, 9, 20)))
    codes = [
        subprocess.run([sys.executable, "-m", "wavepackets", *words.split()], capture_output=True).returncode
        for words in ("info a.npy", "info b.npy", "inform")
    ]
    assert codes == [0, 1, 2]
    assert (Path(wp.__file__).parent / "py.typed").exists()
    assert wp.adapters()[-1].backend == "cpu"
