"""Rate and distortion against SPERR, SZ3 and zfp, counting real bytes.

    benches/peers.sh compression OUT.png CUBE.npy...

Each peer is run over a ladder of its settings, and read off its curve at each rate. The first three cubes are drawn.
Times are the least of several runs that take turns. SPERR's are in memory, and ours include the files and starting up.
"""

import io
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import hdf5plugin
import matplotlib.pyplot as plt
import numpy as np
import zfpy
import zstandard
from harness import Cube, header, measured, row, snr, timed

RATES = (0.25, 1, 4)
TIMED_RATES = (0.25, 1)
# Only cubes of this many samples are timed. On smaller ones, starting a program is much of the time.
TIMED_SIZE = 10**7
TURNS = 5
DRAWN = 3


class Point(NamedTuple):
    bits: float
    snr: float
    encode: float
    decode: float
    peak: int = 0


def filtered(cube: Cube, plugin: Any) -> Point:
    """Through an HDF5 filter, as one chunk."""
    store = io.BytesIO()

    def write() -> None:
        with h5py.File(store, "w") as file:
            file.create_dataset("data", data=cube, chunks=cube.shape, compression=plugin)

    seconds = timed(write)[1]
    with h5py.File(store) as file:
        back, decode = timed(np.array, file["data"])
        return Point(8 * file["data"].id.get_storage_size() / cube.size, snr(back, cube), seconds, decode)


def zfp(cube: Cube, tolerance: float) -> Point:
    stream, seconds = timed(lambda: zfpy.compress_numpy(cube, tolerance=tolerance))
    back, decode = timed(zfpy.decompress_numpy, stream)
    return Point(8 * len(stream) / cube.size, snr(back, cube), seconds, decode)


def ladder(run: Callable[[float], Point], settings: Iterable[float]) -> list[Point]:
    """Ever finer settings, until the highest rate is passed."""
    points = []
    for setting in settings:
        points.append(run(setting))
        if points[-1].bits > RATES[-1]:
            break
    return sorted(points)


def ours(path: Path, *options: object) -> Point:
    with tempfile.TemporaryDirectory() as folder:
        packed = Path(folder, "a.wpk")
        back = Path(folder, "a.npy")
        cube = np.load(path)
        _, seconds, peak = measured("compress", path, packed, "--backend", "cpu", *options)
        decode = measured("decompress", packed, back, "--backend", "cpu")[1]
        return Point(8 * packed.stat().st_size / cube.size, snr(np.load(back), cube), seconds, decode, peak)


def sperr(cube: Cube, bits: float) -> Point:
    # Without swap, SPERR takes the axes in reverse order.
    return filtered(cube, hdf5plugin.Sperr(rate=bits, swap=True))


def curves(path: Path) -> dict[str, list[Point]]:
    cube = np.load(path).astype("f4").squeeze()
    cube /= cube.std()
    return {
        "default": [ours(path, "--bits", bits) for bits in RATES],
        "fast": [ours(path, "--bits", bits, "--effort", "fast") for bits in RATES],
        "SPERR": [sperr(cube, bits) for bits in RATES],
        "SZ3": ladder(lambda e: filtered(cube, hdf5plugin.SZ3(absolute=e)), (8 * 0.5**n for n in range(24))),
        "zfp": ladder(lambda e: zfp(cube, e), (128 * 0.5**n for n in range(28))),
    }


def at_rate(points: list[Point], bits: float) -> str:
    if any(point.snr == np.inf and point.bits <= bits for point in points):
        return "exact"
    points = [point for point in points if point.snr < np.inf]
    rates = np.log([point.bits for point in points])
    if not rates[0] - 0.05 <= np.log(bits) <= rates[-1] + 0.05:
        return "–"
    return f"{np.interp(np.log(bits), rates, [point.snr for point in points]):.1f}"


def rates(paths: list[Path], picture: str) -> None:
    drawn = min(len(paths), DRAWN)
    figure, axes = plt.subplots(1, drawn, figsize=(4.4 * drawn, 4.2), squeeze=False, layout="constrained")
    header(f"dB at {' / '.join(map(str, RATES))} bits", "default", "fast", "SPERR", "SZ3", "zfp")
    for number, path in enumerate(paths):
        results = curves(path)
        row(path.stem, *(" / ".join(at_rate(points, bits) for bits in RATES) for points in results.values()))
        if number >= drawn:
            continue
        plot = axes[0, number]
        for name, points in results.items():
            shown = [point for point in points if 0.15 < point.bits < 5]
            label = f"wavepackets, {name}" if name in ("default", "fast") else name
            plot.semilogx([point.bits for point in shown], [point.snr for point in shown], ".-", label=label)
        plot.set(title=path.stem, xlabel="bits a sample", ylabel="SNR, dB")
        plot.set_xticks(RATES, map(str, RATES))
        plot.minorticks_off()
        plot.grid(alpha=0.3)
        plot.legend(fontsize=8)
    figure.savefig(picture, dpi=100)


def lossless(paths: list[Path]) -> None:
    header("Bits a sample, lossless", "wavepackets", "zstd -19", "Shuffled zstd -19")
    for path in paths:
        cube = np.load(path)
        planes = np.frombuffer(cube.tobytes(), "u1").reshape(-1, cube.itemsize).T
        theirs = [8 * len(zstandard.compress(data.tobytes(), 19)) / cube.size for data in (cube, planes)]
        with tempfile.TemporaryDirectory() as folder:
            row(
                path.stem,
                measured("compress", path, Path(folder, "a.wpk"), "--max-error", 0)[0]["bits_per_sample"],
                *theirs,
            )


def times(path: Path) -> None:
    cube = np.load(path).astype("f4")
    header(path.stem, "Bits", "Encode, s", "Decode, s", "Peak, MiB")
    for bits in TIMED_RATES:
        runs: dict[str, list[Point]] = {"default": [], "fast": [], "SPERR": []}
        for _ in range(TURNS):
            for name, points in runs.items():
                points.append(sperr(cube, bits) if name == "SPERR" else ours(path, "--bits", bits, "--effort", name))
        for name, points in runs.items():
            least = Point(*np.min(points, axis=0))
            row(name, bits, least.encode, least.decode, int(least.peak) >> 20 or "")


def lines(path: Path) -> None:
    """What a line costs, as a share of the whole: the median and the worst of several."""
    shape = np.load(path, mmap_mode="r").shape
    header(f"{path.stem}, share of a full decode", "Inline", "The worst", "Crossline", "The worst")
    with tempfile.TemporaryDirectory() as folder:
        packed = Path(folder, "a.wpk")

        def seconds(region: str) -> float:
            words = ("decompress", packed, Path(folder, "a.npy"), "--force", "--region", region)
            return min(measured(*words)[1] for _ in range(3))

        for bits in TIMED_RATES:
            measured("compress", path, packed, "--bits", bits, "--force")
            whole = seconds(":,:,:")
            shares = []
            for side, form in zip(shape, ("{}:{},:,:", ":,{}:{},:"), strict=False):
                own = [seconds(form.format(n, n + 1)) / whole for n in range(0, side, side // 8)]
                shares += [float(np.median(own)), max(own)]
            row(f"{bits} bit", *shares)


def main() -> None:
    paths = [Path(word) for word in sys.argv[2:]]
    large = [path for path in paths if np.load(path, mmap_mode="r").size >= TIMED_SIZE]
    for path in large:
        times(path)
        lines(path)
    rates(paths, sys.argv[1])
    # zstd -19 would take minutes on a large cube.
    lossless([path for path in paths if path not in large])


if __name__ == "__main__":
    main()
