"""NaN, masks and labels."""

import dask.array
import numpy as np
import pytest
import wavepackets as wp
import xarray
from data import events, noise, snr

CLEAN = events((20, 24, 64))
CUBE = CLEAN + 0.1 * noise(CLEAN.shape)
HOLE = np.zeros(CUBE.shape, bool)
HOLE[4:9, 6:12, 30:] = HOLE[15, 3, 7] = True
JOBS = {
    "denoise": wp.denoise,
    "fk": lambda cube, **options: wp.fk(cube, max_dip=1, **options),
    "interpolate": lambda cube, **options: wp.interpolate(cube, missing=np.eye(20, 24, 9), **options),
    "compress": lambda cube, **options: wp.decompress(wp.compress(cube, snr=20, **options)),
}
KINDS = {
    "nan": lambda: np.where(HOLE, np.nan, CUBE),
    "doubles": lambda: np.where(HOLE, np.nan, CUBE).astype("f8"),
    "masked": lambda: np.ma.array(np.where(HOLE, 1e6, CUBE), mask=HOLE),
    "dask": lambda: dask.array.ma.masked_greater(np.where(HOLE, 1e6, CUBE), 9),
}


@pytest.mark.parametrize("null", ["auto", None, -999.25])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.filterwarnings("ignore:no sample has the null")
def test_all_that_is_missing_acts_as_a_null(job, kind, null):
    expected = JOBS[job](np.where(HOLE, -999.25, CUBE), null=-999.25)
    result = JOBS[job](KINDS[kind](), null=null)
    is_masked = kind in ("masked", "dask") and job != "compress"
    np.testing.assert_array_equal(result.mask if is_masked else np.isnan(result), HOLE)
    assert snr(np.asarray(result)[~HOLE], expected[~HOLE]) > 25
    assert not is_masked or (result.data[HOLE] == 1e6).all()


def test_nan_goes_through_files():
    cube = KINDS["nan"]()
    wp.denoise(cube, "a.npy", removed="removed.npy")
    wp.compress(cube, "a.wpk", max_error=0)
    wp.decompress("a.wpk", "b.npy")
    np.testing.assert_array_equal(np.isnan(np.load("a.npy")), HOLE)
    np.testing.assert_array_equal(np.load("b.npy"), cube)
    np.testing.assert_array_equal(wp.open("a.wpk")[5], cube[5])
    assert wp.compare(cube, cube.astype("f8"))["snr_db"] == np.inf


@pytest.mark.parametrize("kind", ["nan", "masked", "null", "file"])
def test_traces_with_no_data_are_filled(kind):
    gapped = CLEAN[5].copy()
    gapped[::3] = np.nan
    if kind == "file":
        wp.interpolate(gapped, "a.npy")
        filled = np.load("a.npy")
    elif kind == "null":
        filled = wp.interpolate(np.nan_to_num(gapped, nan=-999.25), null=-999.25)
    else:
        filled = wp.interpolate(np.ma.masked_invalid(gapped) if kind == "masked" else gapped)
    assert not np.ma.is_masked(filled) and snr(filled[::3], CLEAN[5, ::3]) > 15


def labelled(cube):
    coords = {
        "inline": 100 + 2 * np.arange(20),
        "xline": np.arange(24),
        "twt": ("twt", 4 * np.arange(64), {"units": "ms"}),
    }
    array = xarray.DataArray(cube, coords, list(coords), "amplitude", {"survey": "North"})
    return array.assign_coords(cdp_x=10.0 * array.inline + array.xline)


@pytest.mark.parametrize("dims", [("twt", "inline", "xline"), ("xline", "twt", "inline")])
def test_a_data_array_is_read_by_its_names_and_keeps_its_labels(dims):
    array = labelled(CUBE).transpose(*dims)
    xarray.testing.assert_identical(wp.denoise(array), labelled(wp.denoise(CUBE)).transpose(*dims))
    wp.convert(array, "a.sgy")
    np.testing.assert_array_equal(wp.open("a.sgy")[...], CUBE)
    assert wp.open("a.sgy").info["sample_interval"] == 4000

    lateral = [dim for dim in dims if dim != "twt"]
    finer = wp.interpolate(array, factor=[1 + (dim == "inline") for dim in lateral], rounds=2)
    assert finer.dims == dims and finer.sizes["inline"] == 39 and finer.cdp_x.sel(inline=101, xline=3) == 1013
    xarray.testing.assert_equal(finer.sel(inline=array.inline), array)
    missing = (array.inline == 110) & (array.xline == 7)
    for mask in (missing, missing.transpose(*lateral).values):
        changed = (wp.interpolate(array, missing=mask, rounds=2) != array).any("twt")
        assert (changed == missing).all()


def test_compare_leaves_out_what_is_missing_in_the_second():
    with pytest.warns(wp.WavepacketsWarning, match="left out"):
        assert wp.compare(CUBE, KINDS["nan"]())["max_error"] == 0


def test_labels_are_matched_however_they_are_sorted():
    wp.convert(CUBE, "a.sgy", sample_interval=4000)
    survey = xarray.load_dataset("a.sgy", engine="wavepackets").amplitude
    turned = survey.sortby("inline", ascending=False)
    assert wp.compare(survey, turned)["max_error"] == 0
    wp.convert(turned, "b.sgy", template="a.sgy")
    np.testing.assert_array_equal(wp.open("b.sgy")[...], wp.open("a.sgy")[...])
    filled = wp.interpolate(survey, missing=(turned.inline == survey.inline[2].item()) & (turned.crossline == 5))
    assert np.flatnonzero((filled != survey).any(["crossline", "time"])).tolist() == [2]
