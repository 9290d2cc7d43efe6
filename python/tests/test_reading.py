"""`open`, xarray and Zarr."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import wavepackets as wp
import xarray
import zarr
from data import ROOT, events, noise, read_segy, snr, write_segy
from wavepackets.zarr import WavepacketsCodec

CUBE = events((21, 24, 50)) + 0.1 * noise((21, 24, 50))


def random_key(random, shape):
    def index(side):
        if random.random() < 0.3:
            return random.integers(-side, side)
        ends = [None if random.random() < 0.4 else random.integers(-side - 2, side + 2) for _ in range(2)]
        return slice(*ends, random.choice([1, 1, 2, 5, -1, -4]))

    key = [index(side) for side in shape]
    start, end = np.sort(random.integers(len(shape) + 1, size=2))
    return tuple(key[:start] + [...] + key[end:]) if random.random() < 0.5 else tuple(key[:end])


@pytest.mark.parametrize("shape", [(9, 11, 13), (11, 13), (2, 3, 6, 5, 7)])
@pytest.mark.parametrize("name", ["a.npy", "a.wpk"])
def test_a_volume_is_indexed_as_an_array_is(name, shape):
    array = noise(shape)
    np.save("a.npy", array)
    wp.compress("a.npy", "a.wpk", max_error=0, segment=(4, 4, 8)[-len(shape) :])
    volume = pickle.loads(pickle.dumps(wp.open(name)))
    assert volume.shape == shape == tuple(map(sum, volume.chunks)) and len(volume.dims) == len(shape)
    random = np.random.default_rng(1)
    for _ in range(150):
        key = random_key(random, shape)
        np.testing.assert_array_equal(volume[key], array[key], strict=True, err_msg=str(key))
    for key, kind in (
        (100, IndexError),
        ((0,) * 6, IndexError),
        ([0, 1], TypeError),
        (True, TypeError),
        (None, TypeError),
    ):
        with pytest.raises(kind):
            volume[key]


@pytest.mark.parametrize("name", ["a.sgy", "a.wpk"])
def test_xarray_has_the_headers_coordinates(name):
    write_segy("a.sgy", CUBE)
    wp.compress("a.sgy", "a.wpk", max_error=0)
    amplitude = xarray.open_dataset(name, engine="wavepackets").amplitude
    assert amplitude.dims == ("inline", "crossline", "time") and amplitude.time.units == "ms"
    np.testing.assert_array_equal(amplitude.sel(inline=106, time=slice(210, 214)), read_segy("a.sgy")[3, :, 5:8])
    np.testing.assert_array_equal(amplitude.sel(crossline=[307, 301]), read_segy("a.sgy")[:, [7, 1]])


def test_xarray_reads_lazily_in_the_files_chunks():
    wp.compress(CUBE, "a.wpk", max_error=0, segment=(11, 12, 50))
    amplitude = xarray.open_dataset("a.wpk", chunks={}).amplitude
    assert amplitude.chunks == ((10, 11), (12, 12), (50,))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(amplitude)), CUBE)
    # The last chunk is spoilt, and only what touches it notices.
    with open("a.wpk", "r+b") as file:
        file.seek(-100, 2)
        file.write(bytes(50))
    amplitude = xarray.open_dataset("a.wpk").amplitude
    np.testing.assert_array_equal(amplitude[3], CUBE[3])
    with pytest.raises(wp.DamagedFileError):
        amplitude.load()


def test_traces_that_start_at_different_times_get_no_time_axis():
    write_segy("a.sgy", CUBE, lambda x, y: {109: 200 + 4 * (x % 2)})
    with pytest.warns(wp.WavepacketsWarning, match="different times"):
        assert set(xarray.open_dataset("a.sgy", engine="wavepackets").coords) == {"inline", "crossline"}


def stored(array, chunks, codec, **options):
    store = zarr.create_array(
        "a.zarr", shape=array.shape, dtype=array.dtype, chunks=chunks, serializer=codec, compressors=None, **options
    )
    store[...] = array
    return zarr.open_array("a.zarr")


@pytest.mark.parametrize("options", [{}, {"fill_value": np.nan}, {"shards": (32, 32, 50)}])
def test_zarr_meets_the_snr_and_keeps_nan(options):
    cube = CUBE.copy()
    cube[:4, :5, 7:] = np.nan
    store = stored(cube, (16, 16, 50), WavepacketsCodec(snr=20), **options)
    back = store[...]
    np.testing.assert_array_equal(np.isnan(back), np.isnan(cube))
    assert 20 <= snr(np.nan_to_num(back), np.nan_to_num(cube)) < 21
    assert store.nbytes_stored() < cube.nbytes / 8


def test_zarr_finds_the_codec_by_itself():
    stored(CUBE, (16, 16, 50), WavepacketsCodec(max_error=0.01))
    subprocess.run(
        [sys.executable, "-c", "import numpy, zarr; numpy.save('b', zarr.open_array('a.zarr')[...])"], check=True
    )
    assert 0 < abs(np.load("b.npy") - CUBE).max() <= 0.01


@pytest.mark.parametrize(("dtype", "chunks"), [("f8", (5, 1, 9)), ("i8", (40,)), ("u1", (2, 3, 4, 5)), ("f2", (1, 1))])
def test_zarr_is_lossless_for_any_type_and_rank(dtype, chunks):
    array = (np.random.default_rng(1).random([side + 1 for side in chunks]) * (2**60 if "8" in dtype else 255)).astype(
        dtype
    )
    np.testing.assert_array_equal(stored(array, chunks, WavepacketsCodec(max_error=0))[...], array, strict=True)


def test_zarr_refuses_what_it_could_not_promise():
    with pytest.raises(TypeError, match="max_error=0"):
        stored(CUBE.astype("i2"), CUBE.shape, WavepacketsCodec(snr=20))
    for settings in ({}, {"snr": -1}, {"snr": 9, "effort": "most"}):
        with pytest.raises(ValueError):
            WavepacketsCodec(**settings)


def test_a_released_store_opens():
    expected = np.arange(120, dtype="f4").reshape(4, 5, 6)
    expected[0, 1] = np.nan
    np.testing.assert_allclose(zarr.open_array(ROOT / "python/tests/golden.zarr", mode="r")[...], expected, atol=0.5)
