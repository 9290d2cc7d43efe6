import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import wavepackets as wp
from data import ROOT, events, noise, read_segy, snr, write_segy

SHAPE = (20, 24, 64)


def command(*words):
    run = subprocess.run([Path(sys.executable).with_name("wavepackets"), *words, "--json"], capture_output=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.parametrize("shape", [SHAPE, (70, 90), (1, 70, 90), (2, 9, 10, 40)])
def test_compression_meets_each_target_and_keeps_the_shape(shape):
    cube = noise(shape)
    back = wp.decompress(wp.compress(cube, snr=25))
    assert (back.shape, back.dtype) == (shape, np.float32) and 25 <= snr(back, cube) <= 25.5
    assert 0.97 <= 8 * len(wp.compress(cube.T, bits=1, effort="fast")) / cube.size <= 1
    assert 0.05 < abs(wp.decompress(memoryview(wp.compress(cube, max_error=0.1))) - cube).max() <= 0.1


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", ">f8", "i2", "i4", "u4", "i8", "u8"])
def test_lossless_is_exact_for_every_type(dtype):
    cube = np.random.default_rng(1).integers(256, size=6 * 7 * 8 * np.dtype(dtype).itemsize, dtype="u1").view(dtype)
    with np.errstate(invalid="ignore"):
        cube = np.where(abs(cube) < np.float64(1e30), cube, 0).astype(dtype)
    cube = cube.reshape(6, 7, 8)
    assert wp.decompress(wp.compress(cube, max_error=0)).tolist() == cube.tolist()


def test_a_bound_holds_against_doubles():
    cube = 1e6 + noise(SHAPE).astype("f8") / 3
    assert abs(wp.decompress(wp.compress(cube, max_error=0.1)) - cube).max() <= 0.1


@pytest.mark.parametrize("path", sorted((ROOT / "tests/golden").rglob("*.wpk")), ids=lambda path: path.stem)
def test_the_golden_files_decode(path):
    expected = np.load(path.with_suffix(".npy"))
    assert abs(wp.decompress(path) - expected.astype("f8")).max() <= 1e-3 * abs(expected.astype("f8")).max()


@pytest.mark.parametrize("shape", [SHAPE, (60, 64)])
def test_arrays_are_restored(shape, backend):
    clean = events(shape)
    noisy = clean + 0.2 * noise(shape)
    assert snr(wp.denoise(noisy, backend=backend), clean) > snr(noisy, clean) + 7
    missing = noise(shape[:-1], 2) > 0.6
    gapped = np.where(missing[..., None], np.nan, clean)
    filled = wp.interpolate(gapped, missing=missing, backend=backend)
    np.testing.assert_array_equal(filled[~missing], clean[~missing])
    assert snr(filled, clean) > 20


def test_zero_traces_and_finer_grids_are_filled():
    clean = events((61, 64))
    gapped = clean.copy()
    gapped[[7, 30, 31]] = 0
    assert snr(wp.interpolate(gapped), clean) > 25
    assert snr(wp.interpolate(clean[::2], factor=2), clean) > 20


def test_steep_events_are_removed():
    y, t = np.ogrid[:96, :128]
    flat = np.cos(0.5 * t + 0 * y)
    steep = np.cos(0.5 * (t - 3 * y))
    assert snr(wp.fk(flat + steep, max_dip=1), flat) > 10
    assert snr(wp.fk(flat + steep, min_velocity=2500, sample_interval=4000, trace_spacing=(10, 10)), flat) > 10
    assert snr(wp.denoise(flat + steep, strength=0, mutes=[wp.Mute(dip=(45, 90))]), flat) > 10


def traces_at(x):
    delay = np.arange(64) - 20 - 0.02 * x[:, None]
    return np.exp(-0.05 * delay**2) * np.cos(delay)


def test_traces_are_predicted_at_new_positions():
    recorded = 25 * np.arange(40) + np.arange(40) ** 2 % 7
    wanted = np.array([312, 640])
    positions = [np.column_stack(np.broadcast_arrays(x, 0, 100, 0)) for x in (recorded, wanted)]
    assert snr(wp.regularize(traces_at(recorded), *positions), traces_at(wanted)) > 20
    for name, x in (("recorded.sgy", recorded), ("wanted.sgy", wanted)):
        write_segy(name, traces_at(x)[None], lambda _, n, x=x: {73: 950 + int(x[n]), 81: 1050 + int(x[n])})
    assert wp.regularize("recorded.sgy", "out.sgy", template="wanted.sgy") == {"traces": 2, "unreached_traces": 0}
    assert snr(wp.open("out.sgy")[...].reshape(2, 64), traces_at(wanted)) > 20


@pytest.mark.parametrize(
    ("job", "options", "flags", "suffix"),
    [
        (
            "compress",
            {"snr": 20, "balance": True, "segment": (10, 24, 64)},
            "--snr 20 --balance --segment 10,24,64",
            "wpk",
        ),
        ("denoise", {"strength": 2, "gathers": True}, "--strength 2 --gathers", "sgy"),
        ("interpolate", {"rounds": 5, "factor": (1, 2)}, "--rounds 5 --factor 1,2", "su"),
        ("fk", {"max_dip": 1, "output_format": "f64"}, "--max-dip 1 --output-format f64", "npy"),
    ],
)
@pytest.mark.filterwarnings("ignore::wavepackets.WavepacketsWarning")
def test_a_job_on_files_is_the_commands(job, options, flags, suffix):
    write_segy("in.sgy", events(SHAPE) + 0.1 * noise(SHAPE), lambda x, y: None if (x, y) == (3, 4) else {})
    summary = getattr(wp, job)(Path("in.sgy"), f"ours.{suffix}", **options)
    theirs = command(job, "in.sgy", f"theirs.{suffix}", *flags.split())
    assert Path(f"ours.{suffix}").read_bytes() == Path(f"theirs.{suffix}").read_bytes()
    summary.pop("worst_window", None)
    summary.pop("worst_tile", None)
    assert summary and summary == pytest.approx({name: theirs[name] for name in summary})


def test_segy_comes_back_and_takes_an_edited_array():
    write_segy("in.sgy", events(SHAPE) + 0.1 * noise(SHAPE))
    assert wp.compress("in.sgy", "a.wpk", max_error=0)["exact"]
    wp.decompress("a.wpk", "out.sgy")
    assert Path("out.sgy").read_bytes() == Path("in.sgy").read_bytes()
    wp.convert(2 * wp.open("a.wpk")[...], "out.sgy", template="in.sgy", overwrite=True)
    np.testing.assert_allclose(read_segy("out.sgy"), 2 * read_segy("in.sgy"), rtol=2e-6)
    assert Path("out.sgy").read_bytes()[:3840] == Path("in.sgy").read_bytes()[:3840]
    assert wp.compare("out.sgy", read_segy("in.sgy"))["snr_db"] == pytest.approx(6.02, abs=0.01)
    wp.convert("in.sgy", "part.npy", region=[(2, 5), (0, 24), (10, 20)])
    np.testing.assert_array_equal(np.load("part.npy"), read_segy("in.sgy")[2:5, :, 10:20])
    wp.convert("in.sgy", "turned.npy", axes=(1, 0, 2))
    np.testing.assert_array_equal(np.load("turned.npy"), read_segy("in.sgy").transpose(1, 0, 2))


def test_an_open_volume_brings_its_options_to_a_job():
    cube = events(SHAPE)
    cube.astype(">f8").tofile("cube.raw")
    wp.convert(wp.open("cube.raw", shape=SHAPE, sample_format="f64", byte_order="big"), "cube.npy")
    np.testing.assert_array_equal(np.load("cube.npy"), cube)


@pytest.mark.parametrize(
    "name", ["denoise_segy", "pylops_inversion", "compress_on_dask", "deblending", "denoise_image"]
)
def test_the_examples_draw_their_pictures(name):
    subprocess.run([sys.executable, ROOT / f"python/examples/{name}.py"], check=True)
    assert Path(f"{name}.png").stat().st_size > 20_000


def test_the_tutorial_runs_and_draws_its_pictures():
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    exec(code, {})
    assert {path.name for path in Path().glob("*.png")} == set(re.findall(r"images/(.*?png)", page))


def test_the_readmes_example_runs():
    exec((ROOT / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0], names := {})
    assert names["clean"].shape == names["cube"].shape


def test_the_returned_bytes_are_no_part_of_the_budget():
    doubles = np.random.default_rng(0).standard_normal((128, 256, 256))
    assert len(wp.compress(doubles, bits=24, effort="fast", memory=20 << 20)) > 20 << 20
