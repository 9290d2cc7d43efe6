"""What the scripts that compare wavepackets with its peers share."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parent.parent
Cube = NDArray[Any]


@cache
def binary() -> Path:
    subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=ROOT, check=True)
    return ROOT / "target" / "release" / "wavepackets"


def wavepackets(*arguments: object) -> Any:
    """Run the command line and return its JSON."""
    command = [str(binary()), *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def measured(*arguments: object) -> tuple[Any, float, int]:
    """The command's JSON, its seconds, and its peak resident memory in bytes."""
    return measured_program(binary(), *arguments, "--json")


def measured_program(*words: object) -> tuple[Any, float, int]:
    """The same for any program that prints JSON."""
    # A child starts with its parent's peak, so the parent has to be a small, new process.
    launcher = (
        "import resource, subprocess, sys, time\n"
        "start = time.perf_counter()\n"
        "subprocess.run(sys.argv[1:], check=True)\n"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, *map(str, words)]
    lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    seconds, peak = lines[-1].split()
    return json.loads("".join(lines[:-1])), float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)


def timed(call: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*arguments), time.perf_counter() - start


def snr(estimate: Cube, truth: Cube) -> float:
    exact = truth.astype("f8")
    return float(20 * np.log10(np.linalg.norm(exact) / np.linalg.norm(estimate - exact)))


def mirrored(cube: Cube, shape: tuple[int, ...], path: Path) -> None:
    """Write `cube`, mirrored out to `shape`, as a .npy file."""
    first, second, third = (np.pad(np.arange(n), (0, m), "reflect")[:m] for n, m in zip(cube.shape, shape, strict=True))
    volume = np.lib.format.open_memmap(path, "w+", "f4", shape)
    for line, source in enumerate(first):
        volume[line] = cube[source][second][:, third]
    volume.flush()


def row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
