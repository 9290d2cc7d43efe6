"""Volumes larger than memory: peak memory, time for each sample, and what segments cost.

    benches/peers.sh large CUBE.npy

CUBE is mirrored out to 2 GiB and to a tenth of that, in the temporary folder, which needs 7 GiB.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import Cube, header, measured, mirrored, row, snr, wavepackets

SHAPES = ((380, 380, 380), (820, 820, 820))
# The least of several runs is the one that the machine disturbed least.
TURNS = 5


def streaming(cube: Cube, folder: Path) -> None:
    source, packed, result = folder / "in.npy", folder / "in.wpk", folder / "out.npy"
    jobs = {
        "compress --bits 0.25": (source, packed),
        "decompress": (packed, result),
        "convert --axes 2,0,1": (source, result),
        "fk --max-dip 1": (source, result),
    }
    costs: dict[str, list[float]] = {job: [] for job in jobs}
    for shape in SHAPES:
        mirrored(cube, shape, source)
        for job, files in jobs.items():
            _, seconds, peak = measured(*job.split(), *files, "--memory", "512M", "--force")
            costs[job] += [1e9 * seconds / float(np.prod(shape)), peak >> 20]
            result.unlink(missing_ok=True)
    header("With --memory 512M", "0.2 GiB: ns a sample", "Peak, MiB", "2.05 GiB: ns a sample", "Peak, MiB", "Ratio")
    for job, cost in costs.items():
        row(job, *cost, cost[2] / cost[0])


def seams(cube: Cube, folder: Path) -> None:
    source, packed, result = folder / "in.npy", folder / "in.wpk", folder / "out.npy"
    np.save(source, cube)
    halves = ",".join(str((side + 1) // 2) for side in cube.shape)
    header("", "Whole, dB", "In segments, dB", "Error at the seams over the rest, dB")
    scores = [
        wavepackets("compress", source, packed, "--bits", 0.25, "-f", *cut) for cut in ([], ["--segment", halves])
    ]
    wavepackets("decompress", packed, result, "--force")
    power, near = (np.load(result) - cube) ** 2, np.zeros(cube.shape, bool)
    for axis, side in enumerate(cube.shape):
        near.swapaxes(0, axis)[side // 2 - 2 : side // 2 + 2] = True
    excess = float(10 * np.log10(power[near].mean() / power[~near].mean()))
    row(f"0.25 bit, {scores[1]['segments']} segments", scores[0]["snr_db"], scores[1]["snr_db"], excess)

    np.save(source, cube + cube.std() * np.random.default_rng(1).standard_normal(cube.shape, "f4"))
    scores = []
    for memory in ("8G", "320M"):
        peak = measured("denoise", source, result, "--memory", memory, "--backend", "cpu", "--force")[2]
        scores.append(snr(np.load(result), cube))
    row(f"Denoising from 0 dB, --memory {memory} (peak {peak >> 20} MiB)", *scores, "")


def segment_times(cube: Cube, folder: Path) -> None:
    source = folder / "in.npy"
    job = ("compress", source, folder / "in.wpk", "--snr", 25, "--force")
    is_live = np.random.default_rng(1).random((*cube.shape[:2], 1)) >= 0.02
    header("compress --snr 25", "Whole, s", "With --memory 256M, s", "Ratio")
    for name, samples in (("As it is", cube), ("2% dead traces", cube * is_live)):
        np.save(source, samples)
        turns = [[measured(*job, "--memory", memory)[1] for memory in ("8G", "256M")] for _ in range(TURNS)]
        whole, cut = np.min(turns, axis=0).tolist()
        row(name, whole, cut, cut / whole)


def main() -> None:
    cube = np.load(sys.argv[1]).astype("f4")
    with tempfile.TemporaryDirectory() as folder:
        seams(cube, Path(folder))
        segment_times(cube, Path(folder))
        streaming(cube, Path(folder))


if __name__ == "__main__":
    main()
