"""Denoising and interpolation at default settings, against tuned peers.

    benches/peers.sh restoration CUBE.npy...

The peers are the curvelets of `curvelets` (UDCT) and scikit-image's biharmonic inpainting. UDCT's
scales and thresholds are tuned for each case against the clean cube, it is told the true noise
level of every wedge, and it may follow its threshold with a Wiener filter. Sides must be multiples of 16.
"""

import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from curvelets.numpy import UDCT
from harness import Cube, header, row, snr, transform_seconds, wavepackets
from skimage.restoration import inpaint_biharmonic

SCALES = (3, 4)


@cache
def curvelets(shape: tuple[int, ...], scales: int) -> Any:
    return UDCT(shape=shape, num_scales=scales)


def wedges(coefficients: Any) -> Iterator[Cube]:
    return (wedge for scale in coefficients for direction in scale for wedge in direction)


def rms(values: Cube) -> float:
    return float(np.sqrt(np.mean(abs(values) ** 2)))


def thresholded(transform: Any, cube: Cube, levels: list[float], factor: float) -> Cube:
    coefficients = transform.forward(cube)
    for wedge, level in zip(wedges(coefficients), levels, strict=True):
        wedge[abs(wedge) < factor * level] = 0
    return np.asarray(transform.backward(coefficients), "f4")


def wiener(transform: Any, cube: Cube, levels: list[float], pilot: Cube) -> Cube:
    coefficients = transform.forward(cube)
    for wedge, guide, level in zip(wedges(coefficients), wedges(transform.forward(pilot)), levels, strict=True):
        wedge *= abs(guide) ** 2 / (abs(guide) ** 2 + level**2 + 1e-30)
    return np.asarray(transform.backward(coefficients), "f4")


def noises(cube: Cube) -> dict[str, Cube]:
    """Noise at 0 dB: white, and filtered in time to the cube's mean amplitude spectrum."""
    white = np.random.default_rng(1).standard_normal(cube.shape)
    spectrum = np.sqrt((abs(np.fft.rfft(cube)) ** 2).mean((0, 1)))
    banded = np.fft.irfft(np.fft.rfft(white) * spectrum, cube.shape[2])
    return {name: (n * rms(cube) / rms(n)).astype("f4") for name, n in [("white", white), ("in band", banded)]}


def curvelet_denoising(cube: Cube, noise: Cube) -> float:
    scores = []
    for scales in SCALES:
        transform = curvelets(cube.shape, scales)
        levels = [rms(wedge) for wedge in wedges(transform.forward(noise))]
        for factor in (1.75, 2.0, 2.25, 2.5, 2.75, 3.0):
            pilot = thresholded(transform, cube + noise, levels, factor)
            scores += [snr(pilot, cube), snr(wiener(transform, cube + noise, levels, pilot), cube)]
    return max(scores)


def curvelet_interpolation(cube: Cube, missing: Cube) -> float:
    """Projection onto convex sets with a falling hard threshold, stopped at its best round."""
    scores = []
    for scales in SCALES:
        transform = curvelets(cube.shape, scales)
        levels = [rms(wedge) for wedge in wedges(transform.forward(noises(cube)["white"]))]
        estimate = np.where(missing[..., None], 0, cube)
        pairs = zip(wedges(transform.forward(estimate)), levels, strict=True)
        top = max(abs(wedge).max() / level for wedge, level in pairs)
        for factor in np.geomspace(top, top * 3e-4, 60):
            estimate = np.where(missing[..., None], thresholded(transform, estimate, levels, factor), cube)
            scores.append(snr(estimate, cube))
    return max(scores)


def biharmonic(cube: Cube, missing: Cube) -> float:
    filled = inpaint_biharmonic(np.where(missing[..., None], 0, cube), missing, channel_axis=-1)
    return snr(filled, cube)


def ours(command: str, damaged: Cube, cube: Cube, pair: float) -> tuple[float, float]:
    """The SNR, and the time in forward-plus-adjoint pairs."""
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "in.npy"), Path(folder, "out.npy")
        np.save(source, damaged)
        seconds = wavepackets(command, source, result, "--backend", "cpu")["seconds"]
        return snr(np.load(result), cube), seconds / pair


def main() -> None:
    header("Cube", "Case", "UDCT, dB", "Biharmonic, dB", "wavepackets, dB", "Time, pairs")
    for path in map(Path, sys.argv[1:]):
        cube, pair = np.load(path).astype("f4"), sum(transform_seconds(path))
        row(path.stem, "no noise", "", "", *ours("denoise", cube, cube, pair))
        for name, noise in noises(cube).items():
            result = ours("denoise", cube + noise, cube, pair)
            row(path.stem, f"{name} noise", curvelet_denoising(cube, noise), "", *result)
        for share in (0.5, 0.7):
            missing = np.random.default_rng(2).random(cube.shape[:2]) < share
            result = ours("interpolate", np.where(missing[..., None], 0, cube), cube, pair)
            peers = curvelet_interpolation(cube, missing), biharmonic(cube, missing)
            row(path.stem, f"{share:.0%} missing", *peers, *result)


if __name__ == "__main__":
    main()
