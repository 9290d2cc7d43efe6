"""The transform's speed against the baseline in baseline.py, on one cube and all cores.

    benches/peers.sh speed CUBE.npy [BACKEND...]

Every time is the least of a few calls after the first.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from baseline import Baseline
from harness import Cube, header, measured, row, snr, timed, wavepackets

REPEATS = 2


def round_trip(forward: Callable[[Cube], Any], adjoint: Callable[[Any], Cube], cube: Cube) -> list[float]:
    coefficients = forward(cube)
    adjoint(coefficients)
    calls = [(forward, cube), (adjoint, coefficients)]
    return [min(timed(call, given)[1] for _ in range(REPEATS)) for call, given in calls]


def main() -> None:
    cube = np.load(sys.argv[1]).astype("f4")
    baseline, seconds = timed(Baseline, cube.shape)
    times = {"FINUFFT and scipy": [seconds, *round_trip(baseline.forward, baseline.adjoint, cube)]}
    boxes = baseline.forward(cube)
    redundancy = 2 * sum(box.size for box in boxes) / cube.size
    print(f"The baseline has redundancy {redundancy:.1f}, and inverts to {snr(baseline.adjoint(boxes), cube):.1f} dB.")
    del baseline, boxes
    peaks = {}
    for backend in sys.argv[2:] or dict.fromkeys(device["backend"] for device in reversed(wavepackets("devices"))):
        for sampling in "rotated", "grid":
            (result,), _, resident = measured("bench", sys.argv[1], "--backend", backend, "--sampling", sampling)
            name = f"wavepackets, {sampling}, {backend}{' (software)' if result['software'] else ''}"
            times[name] = [result[f"{part}_s"] for part in ("plan", "forward", "adjoint")]
            peaks[name] = resident

    _, their_forward, their_adjoint = times["FINUFFT and scipy"]
    header("", "Plan, s", "Forward, s", "Adjoint, s", "Speed over the baseline", "Peak, GiB")
    for name, (plan, forward, adjoint) in times.items():
        ratios = f"{their_forward / forward:.1f}, {their_adjoint / adjoint:.1f}"
        row(name, plan, forward, adjoint, ratios, peaks[name] / 2**30 if name in peaks else "")


if __name__ == "__main__":
    main()
