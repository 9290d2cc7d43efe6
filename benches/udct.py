"""The transform on the grid against the UDCT of `curvelets.torch`, from Python and on all cores.

    benches/peers.sh udct [SHAPE...]

A shape is written as 64x512, and a batch of gathers as 200,64x512. Each side runs in its own process, and they take
turns. A time is the least of many calls, each of which returns new arrays.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import Cube, header, measured_program, row

SHAPES = ("64x512", "120x1000", "256x1024", "1024x2048", "128x128x128", "192x192x192", "200,64x512")
TURNS = 3
# A process repeats its calls for at least this many seconds.
DURATION = 1.0
# With this many scales, UDCT takes sides that are multiples of 8.
SCALES = 4

Transform = tuple[Callable[[], Any], Callable[[Any], Any]]


def ours(shape: tuple[int, ...], batch: Cube) -> Transform:
    import wavepackets as wp

    plan = wp.Plan(shape, sampling="grid", backend="cpu")
    return lambda: plan.forward(batch), plan.adjoint


def theirs(shape: tuple[int, ...], batch: Cube) -> Transform:
    import torch
    from curvelets.torch import UDCT

    udct = UDCT(shape=shape, num_scales=SCALES)
    cubes = torch.from_numpy(batch)
    return lambda: [udct.forward(cube) for cube in cubes], lambda each: [udct.backward(own) for own in each]


def time_one_side(side: str, words: str) -> list[float]:
    count, _, sides = words.rpartition(",")
    shape = tuple(map(int, sides.split("x")))
    batch = np.random.default_rng(1).standard_normal((int(count or 1), *shape), "f4")
    forward, adjoint = {"ours": ours, "theirs": theirs}[side](shape, batch)
    adjoint(forward())
    least = [math.inf, math.inf]
    end = time.perf_counter() + DURATION
    while time.perf_counter() < end:
        start = time.perf_counter()
        coefficients = forward()
        middle = time.perf_counter()
        adjoint(coefficients)
        least = [min(least[0], middle - start), min(least[1], time.perf_counter() - middle)]
        del coefficients
    return least


def main() -> None:
    if sys.argv[1:2] == ["--side"]:
        print(json.dumps(time_one_side(*sys.argv[2:])))
        return
    header("Shape", "UDCT, ms", "wavepackets, ms", "Speed over UDCT")
    for words in sys.argv[1:] or SHAPES:
        turns = [
            [measured_program(sys.executable, __file__, "--side", side, words)[0] for side in ("theirs", "ours")]
            for _ in range(TURNS)
        ]
        least = 1000 * np.min(turns, axis=0)
        row(words, *(f"{forward:.3g}, {back:.3g}" for forward, back in least), float(least[0].sum() / least[1].sum()))


if __name__ == "__main__":
    main()
