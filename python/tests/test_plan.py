import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import wavepackets as wp
from data import events, noise, snr

SHAPE = (17, 20, 33)


@pytest.mark.parametrize("shape", [SHAPE, (40, 51)])
@pytest.mark.parametrize("sampling", ["rotated", "grid"])
def test_the_transform_keeps_energy_and_inverts(shape, sampling, backend):
    cube = noise(shape)
    plan = wp.Plan(shape, backend=backend, sampling=sampling)
    c = plan.forward(cube)
    assert (plan.backend, plan.sampling) == (backend, sampling)
    assert np.linalg.norm(c) == pytest.approx(np.linalg.norm(cube), rel=0.02)
    assert plan.inverse(c).shape == shape
    assert snr(plan.inverse(c), cube) > 100
    other = noise(2 * plan.size, 2).view("c8")
    ours = np.vdot(np.asarray(c, "c16"), other).real
    assert np.vdot(cube.astype("f8"), plan.adjoint(other)) == pytest.approx(ours, abs=1e-4 * cube.size**0.5)


def test_a_plane_wave_lands_in_the_box_of_its_dip():
    x, y, t = np.ogrid[:48, :48, :48]
    plan = wp.Plan((48, 48, 48))
    c = plan.forward(np.cos(2 * np.pi * 0.2 * (t + y + 0 * x)))
    box = plan.boxes[np.argmax([np.linalg.norm(values) for values in c])]
    assert abs(box.dip - 45) < 15 and abs(box.azimuth - 90) < 25
    assert box.band[0] < 0.2 * np.sqrt(2) < box.band[1]


def test_a_spike_is_where_its_largest_packet_lies():
    section = np.zeros((60, 70))
    section[20, 45] = 1
    plan = wp.Plan(section.shape)
    values = abs(plan.forward(section)[-1])
    position = plan.position(len(plan.boxes) - 1, np.unravel_index(values.argmax(), values.shape))
    assert position == pytest.approx((20, 45), abs=4)


def test_any_real_array_is_taken():
    plan = wp.Plan(SHAPE)
    cube = np.round(20 * abs(noise(SHAPE)))
    expected = np.asarray(plan.forward(cube))
    unaligned = np.frombuffer(b"\0" + cube.tobytes(), "f4", offset=1).reshape(SHAPE)
    arrays = [cube.astype(dtype) for dtype in ("f2", "f8", ">f4", "i1", "u2", ">i4", "i8", np.longdouble)]
    arrays += [np.asfortranarray(cube), cube[::-1].copy()[::-1], cube.repeat(2, 2)[..., ::2], unaligned, cube.tolist()]
    for array in arrays:
        np.testing.assert_array_equal(plan.forward(array), expected)
    flat = np.broadcast_to(cube[0], SHAPE)
    np.testing.assert_array_equal(plan.forward(flat), plan.forward(flat.copy()))


def test_nothing_is_copied():
    cube = noise((64, 64, 64))
    plan = wp.Plan(cube.shape, sampling="grid")
    c = plan.zeros()
    back = np.empty_like(cube)
    tracemalloc.start()
    assert plan.adjoint(plan.forward(cube, out=c), out=back) is back
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cube.nbytes / 20 and snr(back, cube) > 100
    assert np.asarray(c).dtype == np.complex64 and np.shares_memory(np.asarray(c), c[3])
    assert not np.shares_memory(np.array(c), c[3])


def test_boxes_are_views_that_outlive_their_plan():
    plan = wp.Plan(SHAPE)
    c = plan.forward(noise(SHAPE))
    assert [values.shape for values in c] == [box.shape for box in plan.boxes]
    for number in range(1, len(c)):
        c[number] *= 0
    assert np.count_nonzero(c) == np.count_nonzero(c[0]) > 0
    view = c[0]
    kept = view.copy()
    del plan, c
    np.testing.assert_array_equal(view, kept)


def test_chosen_boxes_equal_those_of_the_whole_and_pickle():
    cube = events(SHAPE)
    whole = wp.Plan(SHAPE, angular_resolution=0.5)
    flat = pickle.loads(pickle.dumps(wp.Plan(SHAPE, angular_resolution=0.5, boxes=lambda box: box.dip < 30)))
    expected = [values for values, box in zip(whole.forward(cube), whole.boxes, strict=True) if box.dip < 30]
    assert 1 < len(expected) < len(whole.boxes)
    for ours, theirs in zip(pickle.loads(pickle.dumps(flat.forward(cube))), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    strong = wp.Plan(SHAPE, angular_resolution=0.5, boxes=whole.boxes_holding(cube, 0.9))
    assert strong.size < whole.size and np.linalg.norm(strong.forward(cube)) ** 2 > 0.88 * np.linalg.norm(cube) ** 2


def test_a_fit_beats_the_largest_coefficients():
    cube = events(SHAPE)
    plan = wp.Plan(SHAPE)
    largest = plan.forward(cube)
    least = np.sort(abs(largest.values))[-300]
    largest.keep_largest(300)
    fitted = plan.fit(cube, 300)
    assert np.count_nonzero(largest) == 300 >= np.count_nonzero(fitted)
    assert abs(largest.values[largest.values != 0]).min() == pytest.approx(least)
    assert snr(plan.adjoint(fitted), cube) > snr(plan.adjoint(largest), cube) + 1


def test_threads_share_a_plan():
    plan = wp.Plan(SHAPE)
    cubes = [noise(SHAPE, seed % 2) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        for cube, c in zip(cubes, pool.map(plan.forward, cubes), strict=True):
            np.testing.assert_array_equal(c, plan.forward(cube))


@pytest.mark.parametrize("shape", [(5, 7, 12), (21, 40)])
def test_axes_before_the_plans_own_are_a_batch(shape, backend):
    plan = wp.Plan(shape, sampling="grid", backend=backend)
    cubes = noise((3, 2, *shape)).swapaxes(0, 1)
    c = plan.forward(cubes)
    assert np.asarray(c).shape == (2, 3, plan.size) and c[-1].shape == (2, 3, *plan.boxes[-1].shape)
    assert np.shares_memory(c[-1], c.values)
    assert snr(plan.adjoint(c), cubes) > 100 and snr(plan.inverse(c), cubes) > 100
    np.testing.assert_allclose(c.values[1, 2], plan.forward(cubes[1, 2]), atol=1e-5)
    c.keep_largest(7)
    assert (np.count_nonzero(c, axis=-1) == 7).all()
    assert plan.adjoint(plan.forward(cubes[:0])).shape == (0, 3, *shape)


def test_the_largest_are_found_without_the_others(backend):
    cube = events(SHAPE)
    plan = wp.Plan(SHAPE, backend=backend)
    dense = plan.forward(cube)
    dense.keep_largest(500)
    sparse = plan.largest(cube, 500)
    np.testing.assert_array_equal(sparse.to_dense(), dense)
    assert snr(plan.synthesise(pickle.loads(pickle.dumps(sparse))), plan.adjoint(dense)) > 100
    with pytest.raises(ValueError, match="another plan"):
        wp.Plan(SHAPE, sampling="grid").synthesise(sparse)
    sparse.values[3] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        plan.synthesise(sparse)
    sparse.indices[0] = -1
    with pytest.raises(ValueError, match="must rise"):
        plan.synthesise(sparse)


def test_scales_and_arithmetic_keep_the_boxes():
    plan = wp.Plan((64, 96), sampling="grid")
    section = noise(plan.shape)
    c = plan.forward(section)
    assert sorted(box.id for scale in c.scales for box in scale.boxes) == sorted(box.id for box in plan.boxes)
    assert all(box.scale == n for n, scale in enumerate(c.scales) for box in scale.boxes)
    for result in (2 * c + c, np.float64(4) * c - c, -c / -0.5 + c * (abs(c) >= 0)):
        assert result.boxes == c.boxes and result.values.dtype == np.complex64
        assert snr(plan.adjoint(result), 3 * section) > 100
    assert type(np.abs(c)) is np.ndarray is type(np.ones(plan.size) * c) is type(c * np.ones(plan.size))
    with pytest.raises(ValueError, match="different plans"):
        c + wp.Plan((64, 96)).zeros()
    c.scales[2][1] *= 0
    c.scales[1][0][...] = 0
    assert sum(not box.any() for box in c) == 2
    c[abs(c) < 0.5] = 0
    assert abs(c.values[c.values != 0]).min() >= 0.5


def test_the_wedges_of_a_section_go_by_slope():
    plan = wp.Plan((128, 128), sampling="grid")
    x, t = np.ogrid[:128, :128]
    strongest = []
    for cycles in (-24, -10, 0, 10, 24):
        wedges = plan.forward(np.cos(2 * np.pi * (32 * t - cycles * x) / 128)).scales
        _, box = max((np.sum(abs(w) ** 2), n / (len(s) - 1)) for s in wedges[1:] for n, w in enumerate(s))
        strongest.append(box)
    assert strongest == sorted(set(strongest)) and strongest[2] == 0.5


@pytest.mark.parametrize("sampling", ["grid", "rotated"])
def test_complex_arrays_have_a_complex_linear_transform(sampling):
    plan = wp.Plan((40, 48), sampling=sampling)
    z = noise((2, 40, 48)) + 1j * noise((2, 40, 48), 2)
    c = plan.forward(z)
    assert len(c) == 2 * len(plan.boxes) and abs(plan.inverse(c) - z).max() < 1e-3
    np.testing.assert_allclose(plan.forward(1j * z), 1j * c, atol=1e-5)
    other = noise(c.values.shape, 3) + 1j * noise(c.values.shape, 4)
    np.testing.assert_allclose(np.vdot(other, c.values), np.vdot(plan.adjoint(other), z), rtol=1e-3)
    # A wave that runs one way has nothing in the boxes of the other.
    x, t = np.ogrid[:40, :48]
    halves = np.abs(plan.forward(np.exp(2j * np.pi * (x / 10 + t / 4)))).reshape(2, -1) ** 2
    assert halves[1].sum() < 0.01 * halves[0].sum()


def test_flags_choose_boxes():
    boxes = wp.Plan(SHAPE).boxes
    chosen = wp.Plan(SHAPE, boxes=np.array([box.dip < 40 for box in boxes])).boxes
    assert {box.id for box in chosen} == {box.id for box in boxes if box.dip < 40}


def test_memory_is_used_again_only_once_its_last_view_is_gone():
    plan = wp.Plan((256, 1024), sampling="grid")
    view = plan.forward(noise(plan.shape))[3]
    before = view.copy()
    address = plan.forward(noise(plan.shape, 2)).values.ctypes.data
    assert plan.forward(noise(plan.shape, 3)).values.ctypes.data == address
    np.testing.assert_array_equal(view, before)


@pytest.mark.parametrize("shape", [(40, 48), (20, 24, 32), (1, 50), (30, 1, 40)])
def test_plots_are_figures_with_images(shape):
    plan = wp.Plan(shape)
    for figure in (wp.plot.tiling(plan), wp.plot.packet(plan, -1), wp.plot.coefficients(plan.forward(noise(shape)))):
        figure.savefig("a.png")
        assert np.ptp(figure.axes[0].images[0].get_array()) > 0


def test_flags_and_lists_of_wedges_edit_coefficients():
    c = wp.Plan((24, 40), sampling="grid").forward(noise((24, 40)))
    before = np.array(c)
    c.scales[1][:] = [2 * wedge for wedge in c.scales[1]]
    first = c.scales[1].boxes[0]
    np.testing.assert_array_equal(c.values[first.start : first.stop], 2 * before[first.start : first.stop])
    c[np.abs(c) < np.sort(np.abs(c))[-10]] = 0
    assert np.sum(c != 0) == c.values.size - np.sum(c == 0) == 10
    assert c in {c} and c != c.copy()
