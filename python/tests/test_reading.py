"""`open` and xarray."""

import io
import os
import pickle
import sys

import numpy as np
import pytest
import segyio
import wavepackets as wp
import xarray
from data import events, noise, read_segy, write_segy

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
    with (
        pytest.warns(wp.WavepacketsWarning, match="different times"),
        pytest.warns(wp.WavepacketsWarning, match="events do not line up"),
    ):
        assert set(xarray.open_dataset("a.sgy", engine="wavepackets").coords) == {"inline", "crossline"}


def open_dataset(path, **options):
    return xarray.open_dataset(path, engine="wavepackets", **options)


@pytest.mark.parametrize("null", [-999.25, 1e30, 4321.0])
@pytest.mark.parametrize("aim", [None, {"snr": 40}, {"max_error": 0}])
@pytest.mark.filterwarnings("ignore:.*taken as nulls")
def test_xarray_has_nan_for_nulls_however_it_is_indexed(null, aim):
    cube = CUBE.copy()
    cube[10:] = null
    cube[:, :, 40:] = null
    np.save(name := "a.npy", cube)
    if aim:
        wp.compress(cube, name := "a.wpk", segment=(11, 24, 50), **aim)
    expected = np.where(cube == np.float32(null), np.nan, cube)
    for key in [(3, 4, 45), (slice(None), slice(None), 45), ([20, 0, 3], [5, 5, 23]), ..., (slice(None, None, -5),)]:
        found = open_dataset(name).amplitude[key]
        np.testing.assert_allclose(found, xarray.DataArray(expected)[key], atol=0.05, err_msg=str(key))
    assert open_dataset(name, mask_and_scale=False).amplitude[3, 4, 45] == np.float32(null)


@pytest.mark.parametrize("name", ["a.sgy", "a.wpk"])
def test_xarray_shows_the_survey_as_the_jobs_see_it(name):
    def fields(x, y):
        place = {181: 50_000 + 250 * x, 185: 70_000 + 125 * y, 71: -10, 169: 3 * (y % 2)}
        return None if (x, y) == (4, 5) else place | {29: 2 if (x, y) == (6, 7) else 1}

    write_segy("a.sgy", CUBE * np.where(np.arange(24) % 2, 8, 1)[:, None], fields)
    wp.compress("a.sgy", "a.wpk", max_error=0)
    survey = open_dataset(name)
    expected = CUBE.copy()
    expected[[4, 6], [5, 7]] = np.nan
    np.testing.assert_allclose(survey.amplitude, expected, atol=1e-5)
    trace = survey.sel(inline=104, crossline=303)
    assert (trace.cdp_x, trace.cdp_y) == (5050, 7037.5) and "offset" not in survey.coords
    with pytest.raises(ValueError, match="twice"):
        wp.convert(survey.amplitude, "b.sgy", template="a.sgy")
    assert np.isnan(survey.cdp_x[4, 5]) and survey.cdp_y.count() == 21 * 24 - 1


def test_xarray_keeps_the_line_numbers_of_gathers():
    segyio.tools.from_array4D("a.sgy", CUBE[:20, :6].reshape(4, 5, 6, 50))
    survey = open_dataset("a.sgy")
    gather = survey.amplitude.isel(gather=(survey.inline == 3) & (survey.crossline == 2))
    np.testing.assert_allclose(gather[0], CUBE[11, :6], atol=1e-5)


def test_xarray_reads_only_what_is_indexed():
    class Counting(io.BytesIO):
        count = 0

        def read(self, size):
            self.count += size
            return super().read(size)

    np.save(file := Counting(), cube := noise((200, 200, 200)))
    amplitude = open_dataset(file, memory=16e6).amplitude
    np.testing.assert_array_equal(amplitude.isel(inline=[0, 199]), cube[[0, 199]])
    assert file.count < cube.nbytes / 10


@pytest.mark.skipif(sys.platform != "linux", reason="it counts the entries of /proc")
def test_xarray_closes_its_files_and_takes_its_usual_arguments(monkeypatch):
    for number in range(30):
        wp.compress(CUBE[number % 21], f"{number:02}.wpk", max_error=0)
    before = len(os.listdir("/proc/self/fd"))
    with xarray.set_options(file_cache_maxsize=5):
        with xarray.open_mfdataset("*.wpk", engine="wavepackets", combine="nested", concat_dim="shot") as shots:
            np.testing.assert_array_equal(shots.amplitude[:21], CUBE)
            assert len(os.listdir("/proc/self/fd")) <= before + 5
    assert len(os.listdir("/proc/self/fd")) <= before
    monkeypatch.setenv("HOME", os.getcwd())
    for options in ({"decode_times": False}, {"decode_cf": False}):
        np.testing.assert_array_equal(xarray.open_dataset("~/01.wpk", **options).amplitude, CUBE[1])


def test_dead_traces_come_back_from_the_template_and_a_replaced_file_is_noticed():
    write_segy("a.sgy", CUBE, lambda x, y: {29: 2 if (x, y) == (6, 7) else 1})
    wp.convert(open_dataset("a.sgy").amplitude, "b.sgy", template="a.sgy")
    np.testing.assert_array_equal(read_segy("b.sgy"), read_segy("a.sgy"))
    survey = open_dataset("b.sgy")
    wp.convert(CUBE[:9], "b.sgy", sample_interval=2000, overwrite=True)
    with pytest.raises(OSError, match="has changed"):
        survey.load()
