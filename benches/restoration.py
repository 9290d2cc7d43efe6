"""Denoising and interpolation at default settings, against the strongest peers that a user can install.

    benches/peers.sh restoration [--quick] ARRAY.npy...

Each array is a section or a cube, and stands for the truth. A peer with several settings gets the best, chosen
against that truth, and BM4D is told the noise's spectrum. With --quick only the local FFT runs beside ours.
"""

import contextlib
import io
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import local_fft
import numpy as np
from harness import Cube, header, row, snr, timed, wavepackets

# pydrr and bm4d use names that NumPy 2 has dropped.
vars(np).update(complex_=np.complex128, mat=np.asmatrix, trapz=np.trapezoid)

Peer = Callable[[Cube, Cube], Iterator[Cube]]
# The interval that pydrr is told. It then takes every frequency.
INTERVAL = 0.004


def noises(truth: Cube) -> dict[str, Cube]:
    """All but the second are as strong as the signal."""
    random = np.random.default_rng(1)
    white = random.standard_normal(truth.shape)
    spectrum = np.sqrt((abs(np.fft.rfft(truth)) ** 2).reshape(-1, truth.shape[-1] // 2 + 1).mean(0))
    is_bad = random.random((*truth.shape[:-1], 1)) < 0.05
    spikes = (random.random(truth.shape) < 0.002) * random.choice([-60, 60], truth.shape)
    kinds = {
        "White": (white, 1.0),
        "White, 10 dB down": (white, 0.1**0.5),
        "In the signal's band": (np.fft.irfft(np.fft.rfft(white) * spectrum, truth.shape[-1]), 1.0),
        "Rising tenfold with time": (white * np.geomspace(1, 10, truth.shape[-1]), 1.0),
        "Bad traces and spikes": (white * np.where(is_bad, 15, 1) + spikes, 1.0),
    }
    return {name: (noise * level / noise.std()).astype("f4") for name, (noise, level) in kinds.items()}


def patterns(traces: tuple[int, ...]) -> dict[str, Cube]:
    """The traces that are recorded."""
    chance = np.random.default_rng(2).random(traces)
    place = np.broadcast_to(np.arange(traces[-1]), traces)
    return {
        "50% at random": chance >= 0.5,
        "70% at random": chance >= 0.7,
        "Every second": (place % 2 == 0) | (place == traces[-1] - 1),
        "Eight in a row": abs(place + 0.5 - traces[-1] // 2) > 4,
    }


def time_first(cube: Cube) -> Cube:
    """As pydrr and pyseistr take a cube. A section gets a last axis of 1."""
    return np.ascontiguousarray(cube.T.reshape(*cube.T.shape[:2], -1))


def windows_of(cube: Cube) -> dict[str, int]:
    sides = (64, 20, 20) if cube.ndim == 3 else (64, 32, 1)
    return {f"n{axis + 1}win": min(side, time_first(cube).shape[axis]) for axis, side in enumerate(sides)}


def local_fft_denoising(noisy: Cube, _: Cube) -> Iterator[Cube]:
    yield from (local_fft.denoise(noisy, by_window) for by_window in (False, True))
    yield local_fft.denoise(local_fft.without_spikes(noisy), False)


def bm4d_denoising(noisy: Cube, noise: Cube) -> Iterator[Cube]:
    import bm4d

    power = (abs(np.fft.fft(noise)) ** 2).reshape(-1, noise.shape[-1]).mean(0) * noise.size / noise.shape[-1]
    yield bm4d.bm4d(np.atleast_3d(noisy), np.atleast_3d(np.broadcast_to(power, noise.shape))).reshape(noisy.shape)


def pydrr_denoising(noisy: Cube, _: Cube) -> Iterator[Cube]:
    import pydrr

    for rank in 2, 5:
        result = pydrr.drr3d_win(time_first(noisy), 0, 125, INTERVAL, rank, 3, **windows_of(noisy))
        yield np.real(result).T.reshape(noisy.shape)


def pyseistr_denoising(noisy: Cube, _: Cube) -> Iterator[Cube]:
    import pyseistr

    data = np.ascontiguousarray(noisy.T)
    if noisy.ndim == 2:
        dip = pyseistr.dip2dc(data, rect=[20, 20, 1], verb=0)
        yield from (pyseistr.somean2dc(data, dip, radius, 2, 0.01, verb=0).T for radius in (1, 2, 4))
        yield pyseistr.somf2dc(data, dip, 3, 2, 0.01, verb=0).T
        return
    dips = pyseistr.dip3dc(data, rect=[10, 10, 5], verb=0)
    yield from (pyseistr.somean3dc(data, *dips, radius, radius, 0.01, 2).T for radius in (1, 2))
    yield pyseistr.somf3dc(data, *dips, 1, 1, 0.01, 2, verb=0).T


def local_fft_interpolation(gappy: Cube, recorded: Cube) -> Iterator[Cube]:
    yield from (local_fft.interpolate(gappy, recorded, wide) for wide in (False, True))


def linear_interpolation(gappy: Cube, recorded: Cube) -> Iterator[Cube]:
    yield local_fft.linear(gappy, recorded)


def pydrr_interpolation(gappy: Cube, recorded: Cube) -> Iterator[Cube]:
    import pydrr

    if gappy.ndim == 2:
        # Its windows fail on a section, so it gets a cube of two equal lines.
        yield next(pydrr_interpolation(np.stack([gappy] * 2), np.stack([recorded] * 2)))[0]
        return
    mask = time_first(np.broadcast_to(recorded[..., None], gappy.shape).astype("f4"))
    result = pydrr.drr3drecon_win(time_first(gappy), mask, 0, 125, INTERVAL, 3, 3, mode=0, **windows_of(gappy))
    yield np.real(result).T.reshape(gappy.shape)


def pyseistr_interpolation(gappy: Cube, recorded: Cube) -> Iterator[Cube]:
    import pyseistr

    data = np.ascontiguousarray(gappy.T)
    mask = np.ascontiguousarray(np.broadcast_to(recorded[..., None], gappy.shape).T, "f4")
    # Dips cannot be found across gaps, so they come from straight lines between the recorded traces.
    bridged = np.ascontiguousarray(local_fft.linear(gappy, recorded).T)
    if gappy.ndim == 2:
        yield pyseistr.soint2dc(data, mask, pyseistr.dip2dc(bridged, verb=0), order=2, niter=50, verb=0).T
    else:
        yield pyseistr.soint3dc(data, mask, *pyseistr.dip3dc(bridged, verb=0), order=2, niter=50, verb=0).T


DENOISERS: dict[str, Peer] = {
    "Local FFT": local_fft_denoising,
    "BM4D": bm4d_denoising,
    "pydrr": pydrr_denoising,
    "pyseistr": pyseistr_denoising,
}
INTERPOLATORS: dict[str, Peer] = {
    "Local FFT": local_fft_interpolation,
    "Linear": linear_interpolation,
    "pydrr": pydrr_interpolation,
    "pyseistr": pyseistr_interpolation,
}


def ours(command: str, damaged: Cube) -> Cube:
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "in.npy"), Path(folder, "out.npy")
        np.save(source, damaged)
        wavepackets(command, source, result, "--backend", "cpu")
        return np.asarray(np.load(result))


def scores(command: str, peers: list[Peer], damaged: Cube, told: Cube, truth: Cube, scored: Cube) -> list[str]:
    """The SNR on the `scored` traces, and the seconds that one setting took, for each peer and then for ours."""

    def defaults(data: Cube, _: Cube) -> Iterator[Cube]:
        yield ours(command, data)

    cells = []
    for peer in [*peers, defaults]:
        with contextlib.redirect_stdout(io.StringIO()):
            results, seconds = timed(list, peer(damaged, told))
        best = max(snr(np.nan_to_num(result[scored]), truth[scored]) for result in results)
        cells.append(f"{best:.1f} ({seconds / len(results):.1f} s)")
    return cells


def main() -> None:
    count = 1 if "--quick" in sys.argv else None
    arrays = {Path(path).stem: np.load(path).astype("f4") for path in sys.argv[1:] if path != "--quick"}
    arrays = {name: array / np.sqrt(np.mean(array**2)) for name, array in arrays.items()}
    header("Data", "Noise", *list(DENOISERS)[:count], "wavepackets")
    for name, truth in arrays.items():
        everywhere = np.ones(truth.shape[:-1], bool)
        row(name, "None", *[""] * len(list(DENOISERS)[:count]), *scores("denoise", [], truth, truth, truth, everywhere))
        for kind, noise in noises(truth).items():
            row(name, kind, *scores("denoise", [*DENOISERS.values()][:count], truth + noise, noise, truth, everywhere))
    header("Data", "Missing", *list(INTERPOLATORS)[:count], "wavepackets")
    for name, truth in arrays.items():
        for kind, recorded in patterns(truth.shape[:-1]).items():
            peers = [*INTERPOLATORS.values()][:count]
            row(name, kind, *scores("interpolate", peers, truth * recorded[..., None], recorded, truth, ~recorded))


if __name__ == "__main__":
    main()
