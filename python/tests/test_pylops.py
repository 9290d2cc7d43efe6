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
