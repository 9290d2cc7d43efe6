"""What a call from Python costs beyond the same call from Rust, on the CPU.

    benches/peers.sh bindings CUBE.npy

The two take turns, each in a new process, and write into memory that they have used before. The least times count.
All that the bindings do runs on the calling thread, and the transform on others, so that thread's share of the time
is their cost. It is far steadier than the ratio of two times.
"""

import sys
import timeit

import numpy as np
import wavepackets as wp
from harness import header, measured, measured_program, row

TURNS = 3
# It does what `wavepackets bench` does.
PROGRAM = """
import json, sys, time
import numpy as np, wavepackets as wp
cube = np.load(sys.argv[1]).astype("f4", copy=False)
plan = wp.Plan(cube.shape, sampling=sys.argv[2], backend="cpu")
coefficients, back = plan.zeros(), cube.copy()
seconds = {"forward_s": [], "adjoint_s": []}
calling = time.thread_time()
for _ in range(4):
    start = time.perf_counter()
    plan.forward(cube, out=coefficients)
    middle = time.perf_counter()
    plan.adjoint(coefficients, out=back)
    seconds["forward_s"].append(middle - start)
    seconds["adjoint_s"].append(time.perf_counter() - middle)
share = (time.thread_time() - calling) / sum(map(sum, seconds.values()))
print(json.dumps([{name: min(own) for name, own in seconds.items()} | {"share": share}]))
"""


def main() -> None:
    path = sys.argv[1]
    header("", "Forward, s", "Adjoint, s", "Peak, MiB")
    for sampling in ("rotated", "grid"):
        costs: dict[str, list[list[float]]] = {"Rust": [], "Python": []}
        for _ in range(TURNS):
            rust = measured("bench", path, "--backend", "cpu", "--sampling", sampling)
            python = measured_program(sys.executable, "-c", PROGRAM, path, sampling)
            for own, ([result], _, peak) in zip(costs.values(), (rust, python), strict=True):
                own.append([result["forward_s"], result["adjoint_s"], peak / 2**20])
        least = {name: np.min(own, axis=0) for name, own in costs.items()}
        for name, cost in least.items():
            row(f"{name}, {sampling}", f"{cost[0]:.3f}", f"{cost[1]:.3f}", round(cost[2]))
        row("Ratio", *(least["Python"] / least["Rust"]))
        row("The calling thread's share", f"{python[0][0]['share']:.2%}", "", "")
    plan = wp.Plan((2, 2), sampling="grid", backend="cpu")
    seconds = min(timeit.repeat(lambda: plan.forward([[1, 2], [3, 4]]), number=1000, repeat=3))
    print(f"\nA whole call on four samples takes {seconds:.2f} ms.")


if __name__ == "__main__":
    main()
