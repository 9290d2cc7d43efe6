import subprocess
import sys

import numpy as np
import pytest
import wavepackets as wp
import zarr
from data import ROOT, events, noise, snr
from wavepackets.zarr import WavepacketsCodec

CUBE = events((21, 24, 50)) + 0.1 * noise((21, 24, 50))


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


@pytest.mark.parametrize("fill", [0, 1, 100, 9999, np.nan])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_padding_and_unwritten_parts_are_no_signal(fill, dtype):
    cube = CUBE.astype(dtype)
    cube[:3] = fill
    back = stored(cube, (16, 16, 48), WavepacketsCodec(snr=np.float32(30)), fill_value=fill)[...]
    np.testing.assert_array_equal(back[:3], cube[:3])
    assert 30 <= snr(back[3:], cube[3:]) < 31.5


@pytest.mark.parametrize("fill", [np.nan, 0, 9999])
def test_nan_hides_no_other_null(fill):
    cube = CUBE.copy()
    cube[:8, :8] = -999.25
    cube[10, 3:9, 20:] = np.nan
    is_live = cube > -999
    back = stored(cube, (21, 24, 51), WavepacketsCodec(snr=30), fill_value=fill)[...]
    np.testing.assert_array_equal(back[~is_live], cube[~is_live])
    assert 30 <= snr(back[is_live], cube[is_live]) < 31


def test_bits_count_the_live_samples_alone():
    cube = noise((40, 30, 150))
    cube[20:] = np.nan
    store = stored(cube, (128, 128, 128), WavepacketsCodec(bits=2), fill_value=9999)
    assert 1.9 < 8 * (store.nbytes_stored() - 1000) / (cube.size / 2) <= 2


def test_a_chunk_too_small_for_its_headers_is_stored():
    back = stored(CUBE, (20, 23, 49), WavepacketsCodec(bits=1))[...]
    assert snr(back, CUBE) > 8


def test_the_type_is_checked_within_shards():
    with pytest.raises(TypeError, match="max_error=0"):
        stored((999 * CUBE).astype("i2"), (7, 24, 50), WavepacketsCodec(max_error=100), shards=CUBE.shape)


@pytest.mark.parametrize("options", [{}, {"shards": (32, 32, 50)}])
def test_only_writing_part_of_a_chunk_warns(options):
    store = stored(CUBE, (16, 16, 50), WavepacketsCodec(snr=20), **options)
    store[...] = 2 * CUBE
    store[:16, :16] = CUBE[:16, :16]
    with pytest.warns(wp.WavepacketsWarning, match="compressed twice"):
        store[3] = CUBE[3]


def test_a_partial_write_warns_behind_a_transposition():
    store = stored(CUBE, CUBE.shape, WavepacketsCodec(snr=20), filters=[zarr.codecs.TransposeCodec(order=(1, 0, 2))])
    with pytest.warns(wp.WavepacketsWarning, match="compressed twice"):
        store[3] = CUBE[3]


@pytest.mark.parametrize("dtype", ["i4", "u4", "i8", "u8"])
def test_the_largest_integer_comes_back(dtype):
    array = np.array([[1, 2], [3, np.iinfo(dtype).max]], dtype)
    np.testing.assert_array_equal(stored(array, (2, 2), WavepacketsCodec(max_error=0))[...], array, strict=True)


@pytest.mark.parametrize("fill", [-9999.9, np.inf])
def test_nan_the_fill_value_and_a_null_all_come_back(fill):
    cube = CUBE.astype("f8")
    cube[2, 3] = fill
    cube[5, 5] = np.nan
    cube[9:, :4] = -999.25
    with pytest.warns(wp.WavepacketsWarning, match="nulls"):
        back = stored(cube, cube.shape, WavepacketsCodec(snr=25), fill_value=fill)[...]
    is_live = abs(cube) < 99
    np.testing.assert_array_equal(back[~is_live], cube[~is_live])
    assert snr(back[is_live], cube[is_live]) > 25
