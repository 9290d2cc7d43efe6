"""Compression on Dask, by one worker of one thread and by two.

    benches/peers.sh cluster CUBE.npy

CUBE is mirrored out to 2 GiB, in the temporary folder.
"""

import filecmp
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import wavepackets.dask
from distributed import Client
from harness import header, mirrored, row

SHAPE = (820, 820, 820)


def seconds(workers: int, source: Path, target: Path) -> float:
    with Client(n_workers=workers, threads_per_worker=1, dashboard_address=None) as client:
        start = time.perf_counter()
        wavepackets.dask.compress(source, target, client=client, bits=0.25, memory=512 << 20)
        return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.npy")
        targets = [Path(folder, f"{workers}.wpk") for workers in (1, 2)]
        mirrored(np.load(sys.argv[1]).astype("f4"), SHAPE, source)
        one = seconds(1, source, targets[0])
        two = seconds(2, source, targets[1])
        header("One worker, s", "Two workers, s", "Ratio", "The same file")
        row(one, two, one / two, filecmp.cmp(targets[0], targets[1], shallow=False))


if __name__ == "__main__":
    main()
