"""Test data. SEG-Y is written and read by segyio, which shares nothing with the package."""

from pathlib import Path

import numpy as np
import segyio

ROOT = Path(__file__).resolve().parents[2]


def events(shape):
    """Two dipping events, as a section or a cube."""
    x, y, t = np.ogrid[tuple(slice(side) for side in (1, *shape)[-3:])]
    cube = 0
    for arrival in (0.3 * shape[-1] + 0.3 * x + 0.2 * y, 0.7 * shape[-1] - 0.1 * x - 0.3 * y):
        square = (0.3 * (t - arrival)) ** 2
        cube = cube + (1 - 2 * square) * np.exp(-square)
    return cube.reshape(shape).astype("f4")


def noise(shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape).astype("f4")


def snr(estimate, truth):
    truth = np.asarray(truth, "f8")
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(estimate - truth))


def write_segy(path, cube, fields=lambda x, y: {}):
    """Inlines from 100 by 2, crosslines from 300, and times from 200 ms by 2. `fields` gives None for no trace."""
    cells = [cell for cell in np.ndindex(cube.shape[:2]) if fields(*cell) is not None]
    spec = segyio.spec()
    spec.format = 1
    spec.samples = 200 + 2 * np.arange(cube.shape[2])
    spec.tracecount = len(cells)
    with segyio.create(path, spec) as file:
        for number, (x, y) in enumerate(cells):
            usual = {189: 100 + 2 * x, 193: 300 + y, 109: 200, 115: cube.shape[2], 117: 2000, 29: 1}
            file.header[number] = usual | fields(x, y)
            file.trace[number] = cube[x, y].astype("f4")
    return path


def read_segy(path):
    return segyio.tools.cube(path)
