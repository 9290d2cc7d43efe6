"""Modelled data, and a picture of sections, for the examples."""

import sys

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

Samples = NDArray[np.float32]


def folded_layers(shape: tuple[int, int, int]) -> Samples:
    """A stack of folded reflectors with a fault, in a Ricker wavelet."""
    x, y, t = np.ogrid[: shape[0], : shape[1], : shape[2]]
    fold = 5 * np.sin(x / 17) + 7 * np.cos(y / 21) + 6 * (y + 0.3 * x > 0.6 * shape[1])
    depths = np.arange(-60, shape[2] + 60, 0.125)
    random = np.random.default_rng(1)
    trace = np.zeros(len(depths))
    for depth in random.uniform(depths[0], depths[-1], len(depths) // 40):
        square = (0.3 * (depths - depth)) ** 2
        trace += random.normal() * (1 - 2 * square) * np.exp(-square)
    cube: Samples = np.interp(t - fold * (0.5 + t / shape[2]), depths, trace / trace.std()).astype(np.float32)
    return cube


def snr(estimate: Samples, truth: Samples) -> float:
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(estimate - truth)))


def draw(name: str, sections: dict[str, Samples]) -> None:
    """Draws `sections` on one scale, to the file that the command line names or else to `name`."""
    figure = Figure(figsize=(3.6 * len(sections), 4.2), layout="constrained")
    for number, (title, section) in enumerate(sections.items(), 1):
        axes = figure.add_subplot(1, len(sections), number, title=title)
        axes.imshow(section.T, cmap="gray", vmin=-3, vmax=3, aspect="auto")
    path = sys.argv[1] if len(sys.argv) > 1 else name
    figure.savefig(path, dpi=100)
    print(f"wrote {path}")
