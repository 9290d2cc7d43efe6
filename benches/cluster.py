"""Jobs on Dask: the bytes that four workers move, and the time that one and two take to compress.

    benches/peers.sh cluster CUBE.npy [bytes|time]

CUBE is mirrored out in the temporary folder, to 2 GiB for the times. Counting bytes needs Linux.
"""

import filecmp
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import wavepackets as wp
import wavepackets.dask
from distributed import Client, Worker, WorkerPlugin
from harness import header, mirrored, row

TIMED_SHAPE = (820, 820, 820)
# Traces of 2,000 samples are those of a large survey, and set the part of the bytes that is headers.
COUNTED_SHAPE = (192, 192, 2000)
COUNTED_MEMORY = 512 << 20
LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None}


def moved_so_far() -> int:
    counters = psutil.Process().io_counters()
    return int(counters.read_chars + counters.write_chars)


class SerialBytes(WorkerPlugin):
    """Counts the bytes that a worker moves in steps, during which the other workers wait."""

    name = "serial"
    total = 0

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if "-step-" in str(key):
            self.total += moved_so_far() * ((start == "executing") - (finish == "executing"))


def counts(dask_worker: Worker) -> list[int]:
    return [moved_so_far(), dask_worker.plugins["serial"].total]  # type: ignore[attr-defined]


def count_bytes(cube: Any, folder: Path) -> None:
    mirrored(cube, COUNTED_SHAPE, folder / "in.npy")
    samples = np.load(folder / "in.npy")
    samples[np.random.default_rng(1).random(COUNTED_SHAPE[:2]) < 0.1] = 0
    wp.convert(samples, folder / "in.sgy")
    size = (folder / "in.sgy").stat().st_size
    jobs: list[tuple[str, str, str, dict[str, Any]]] = [
        ("compress", "in.sgy", "a.wpk", {"bits": 1, "segment": (48, 96, 1000)}),
        ("decompress", "a.wpk", "out.sgy", {}),
        ("denoise", "in.sgy", "out.sgy", {}),
        ("interpolate", "in.sgy", "out.sgy", {"rounds": 2}),
        ("fk", "in.sgy", "out.sgy", {"gathers": True, "max_dip": 1}),
    ]
    header("Job", "Bytes moved, in surveys", "The busiest worker's, %", "Serial, %")
    with Client(n_workers=4, threads_per_worker=1, **LOOPBACK) as client:
        client.run(lambda: wavepackets.dask.__name__)
        client.register_plugin(SerialBytes())
        for name, source, target, options in jobs:
            before = client.run(counts)
            job = getattr(wavepackets.dask, name)
            job(folder / source, folder / target, client=client, memory=COUNTED_MEMORY, overwrite=True, **options)
            moved, serial = np.array([np.subtract(now, before[key]) for key, now in client.run(counts).items()]).T
            row(name, moved.sum() / size, 100 * moved.max() / moved.sum(), f"{100 * serial.sum() / moved.sum():.3f}")


def seconds(workers: int, source: Path, target: Path) -> float:
    with Client(n_workers=workers, threads_per_worker=1, **LOOPBACK) as client:
        start = time.perf_counter()
        wavepackets.dask.compress(source, target, client=client, bits=0.25, memory=512 << 20)
        return time.perf_counter() - start


def time_compression(cube: Any, folder: Path) -> None:
    source = folder / "in.npy"
    targets = [folder / f"{workers}.wpk" for workers in (1, 2)]
    mirrored(cube, TIMED_SHAPE, source)
    one = seconds(1, source, targets[0])
    two = seconds(2, source, targets[1])
    header("One worker, s", "Two workers, s", "Ratio", "The same file")
    row(one, two, one / two, filecmp.cmp(targets[0], targets[1], shallow=False))


def main() -> None:
    parts = {"bytes": count_bytes, "time": time_compression}
    for name in sys.argv[2:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](np.load(sys.argv[1]).astype("f4"), Path(folder))


if __name__ == "__main__":
    main()
