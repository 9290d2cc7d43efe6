import numpy as np
import pylops
import pytest
from data import events, noise, snr
from pylops.optimization.basic import lsqr
from pylops.optimization.sparsity import fista, spgl1
from pylops.utils import dottest
from wavepackets.pylops import WavePackets


@pytest.mark.parametrize("dims", [(12, 15, 20), (33, 40)])
@pytest.mark.parametrize("sampling", ["rotated", "grid"])
@pytest.mark.parametrize(
    ("dtype", "split", "complexflag"),
    [("float32", True, 0), ("float64", True, 0), ("complex128", True, 3), ("float64", False, 3)],
)
def test_dottest(dims, sampling, dtype, split, complexflag):
    np.random.seed(1)
    assert dottest(WavePackets(dims, sampling=sampling, dtype=dtype, split=split), rtol=1e-4, complexflag=complexflag)


def test_arrays_keep_their_shape_and_boxes_can_be_edited():
    section = noise((33, 40))
    packets = WavePackets(section.shape)
    x = packets @ section
    assert x.dtype == np.float32 and snr((packets.H @ x).reshape(section.shape), section) > 100
    boxes = packets.struct(x)
    np.testing.assert_array_equal(boxes[2], packets.plan.forward(section)[2])
    boxes[2] = 0
    assert np.shares_memory(packets.vect(boxes), x) and snr((packets.H @ x).reshape(section.shape), section) < 40


@pytest.mark.parametrize("sampling", ["rotated", "grid"])
@pytest.mark.parametrize("solver", ["fista", "fista_unsplit", "fista_by_analysis", "spgl1"])
def test_a_sparse_inversion_fills_gaps(sampling, solver):
    np.random.seed(1)
    section = events((64, 64))
    restriction = pylops.Restriction(
        section.shape,
        np.flatnonzero(noise(64) < 0.3),
        axis=0,
        dtype="complex64" if solver == "fista_unsplit" else "float32",
    )
    recorded = restriction @ section.ravel()
    packets = WavePackets(section.shape, sampling=sampling, split=solver != "fista_unsplit")
    if solver in ("fista", "fista_unsplit"):
        filled = packets.H @ fista(restriction @ packets.H, recorded.astype(packets.dtype), niter=120, eps=0.01)[0]
    elif solver == "fista_by_analysis":
        filled = fista(restriction, recorded, SOp=packets.H, niter=120, eps=0.01)[0]
    else:
        filled = spgl1(restriction, recorded, SOp=packets, iter_lim=120)[0]
    assert snr(filled.ravel(), section.ravel()) > snr(restriction.H @ recorded, section.ravel()) + 5


def test_lsqr_inverts_rotated_boxes():
    cube = noise((12, 15, 20))
    packets = WavePackets(cube.shape, sampling="rotated")
    assert snr(lsqr(packets, packets @ cube.ravel(), niter=10)[0].ravel(), cube.ravel()) > 90


@pytest.mark.parametrize(("axes", "split"), [((-2, -1), True), ((2, 0), False), ((0, 1, 3), True)])
def test_other_axes_are_a_batch(axes, split):
    array = noise((14, 3, 16, 18))
    packets = WavePackets(array.shape, axes=axes, split=split)
    x = packets @ array
    first = np.moveaxis(array, axes, range(-len(axes), 0))[(0,) * (4 - len(axes))]
    np.testing.assert_allclose(
        packets.struct(x).values.reshape(-1, packets.plan.size)[0], packets.plan.forward(first), atol=1e-5
    )
    assert snr(packets.H @ x, array) > 100 and snr(packets.inverse(x), array.ravel()) > 100


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_vect_takes_what_a_curvelops_script_makes_of_struct(dtype):
    section = noise((33, 40)) + (1j * noise((33, 40), 2) if dtype == "complex128" else 0)
    packets = WavePackets(section.shape, dtype=dtype)
    x = packets @ section.ravel()
    parts = packets.struct(x)
    np.testing.assert_allclose(parts, packets.plan.forward(section), atol=1e-5)
    for doubled in (2 * parts, [2 * box for box in parts], [[2 * wedge for wedge in scale] for scale in parts.scales]):
        np.testing.assert_allclose(packets.vect(doubled), 2 * x, atol=1e-5)
    with pytest.raises(ValueError, match="boxes"):
        packets.vect(list(parts)[1:])


def test_complex_coefficients_go_with_a_real_operator():
    section = events((32, 48))
    restriction = pylops.Restriction(section.shape, np.arange(0, 32, 2), axis=0)
    operator = restriction @ WavePackets(section.shape, split=False).H
    recorded = restriction @ section.ravel()
    assert snr((operator @ fista(operator, recorded, niter=30, eps=0.01, alpha=1.0)[0]).ravel(), recorded) > 20
