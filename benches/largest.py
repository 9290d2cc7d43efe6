"""Threshold compression by `largest` and `synthesise`, against the dense coefficients. Each run is a fresh process.

benches/peers.sh largest CUBE.npy
"""

import sys
import time

import numpy as np
import wavepackets as wp
from harness import header, measured_program, row

FRACTION = 0.02
TURNS = 5


def seconds(path: str, way: str, is_on_grid: bool) -> float:
    cube = np.load(path).astype("f4")
    count = int(FRACTION * cube.size)
    plan = wp.Plan(cube.shape, sampling="grid" if is_on_grid else "rotated", backend="cpu")
    start = time.perf_counter()
    if way == "sparse":
        plan.synthesise(plan.largest(cube, count))
    else:
        coefficients = plan.forward(cube)
        coefficients.keep_largest(count)
        plan.adjoint(coefficients)
    return time.perf_counter() - start


def main() -> None:
    path = sys.argv[1]
    if len(sys.argv) > 2:
        print(seconds(path, sys.argv[2], sys.argv[3] == "grid"))
        return
    header("Boxes", "Dense, s", "Sparse, s", "Speed", "Dense, MiB", "Sparse, MiB")
    for sampling in ("rotated", "grid"):
        turns = [
            [measured_program(sys.executable, __file__, path, way, sampling)[::2] for way in ("dense", "sparse")]
            for _ in range(TURNS)
        ]
        times, peaks = np.min(turns, axis=0).T.tolist()
        row(sampling, *times, times[0] / times[1], *(int(peak) >> 20 for peak in peaks))


if __name__ == "__main__":
    main()
