"""How well `regularize` predicts a random third of a prestack file's traces from the rest.

    benches/peers.sh held_out GATHERS.sgy

The file is big-endian SEG-Y with no extended headers.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import segyio
from harness import Cube, snr, wavepackets


def samples(path: Path) -> Cube:
    """The traces in file order, whatever grid they lie on."""
    with segyio.open(path, ignore_geometry=True) as file:
        return np.array(file.trace.raw[:])


def main() -> None:
    data, truth, scores = Path(sys.argv[1]).read_bytes(), samples(Path(sys.argv[1])), []
    records = np.frombuffer(data[3600:], np.uint8).reshape(len(truth), -1)
    with tempfile.TemporaryDirectory() as folder:
        known, wanted, result = (Path(folder, f"{name}.sgy") for name in ("known", "wanted", "result"))
        for seed in range(5):
            held = np.random.default_rng(seed).permutation(len(truth)) < len(truth) // 3
            known.write_bytes(data[:3600] + records[~held].tobytes())
            wanted.write_bytes(data[:3600] + records[held].tobytes())
            wavepackets("regularize", known, result, "--template", wanted, "--force")
            scores.append(snr(samples(result), truth[held]))
    print(f"{np.mean(scores):.1f} dB on average, from {min(scores):.1f} to {max(scores):.1f}")


if __name__ == "__main__":
    main()
