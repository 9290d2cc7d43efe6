"""Parts two shots that were fired together, by the random delay between them.

python python/examples/deblending.py [PICTURE.png]
"""

from typing import Any

import numpy as np
import wavepackets as wp
from model import draw, snr
from numpy.typing import NDArray

Samples = NDArray[Any]
SHOTS = 128
SAMPLES = 384
ROUNDS = 60


def gather(apex: float, times: list[int], velocity: float) -> Samples:
    """What one receiver records of one source's shots: a few hyperbolas."""
    shot, time = np.ogrid[:SHOTS, :SAMPLES]
    squares = [(0.35 * (time - np.hypot(first, (shot - apex) / velocity))) ** 2 for first in times]
    return np.asarray(sum(5 * (1 - 2 * square) * np.exp(-square) for square in squares), np.float32)


def main() -> None:
    truth = np.stack([gather(20, [40, 110, 170, 250], 0.7), gather(100, [60, 130, 200, 270], 0.8)])
    delays = np.random.default_rng(1).integers(0, 60, (SHOTS, 1))
    times = np.arange(SAMPLES)

    def blend(gathers: Samples) -> Samples:
        return np.asarray(gathers[0] + np.take_along_axis(gathers[1], (times - delays) % SAMPLES, axis=1))

    def spread(record: Samples) -> Samples:
        return np.stack([record, np.take_along_axis(record, (times + delays) % SAMPLES, axis=1)])

    # On either source's clock, its own events are smooth and take few packets. The other's are scattered.
    record = blend(truth)
    plan = wp.Plan((SHOTS, SAMPLES), sampling="grid")
    estimate: Samples = spread(record) / 2
    last = estimate
    peak = np.abs(plan.forward(estimate)).max()
    for threshold in peak * np.geomspace(0.5, 0.001, ROUNDS):
        c = plan.forward(estimate)  # both sources, as a batch
        power = abs(c) ** 2
        shrunk = plan.adjoint(c * power / (power + threshold**2))
        ahead: Samples = shrunk + 0.6 * (shrunk - last)
        last = shrunk
        # The nearest pair of gathers that adds up to the record.
        estimate = ahead + spread(record - blend(ahead)) / 2

    print(f"The SNR rises from {snr(spread(record), truth):.1f} to {snr(estimate, truth):.1f} dB.")
    draw("deblending.png", {"Blended": record, "First source": estimate[0], "Second source": estimate[1]})


if __name__ == "__main__":
    main()
