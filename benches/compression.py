"""Rate and distortion against SPERR, SZ3 and zfp, counting real bytes.

    benches/peers.sh compression OUT.png CUBE.npy...

Each peer is run over a ladder of its settings, and read off its curve at each rate. Its times are those
of the run nearest to 0.25 bit, in memory; ours include the files.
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
from harness import Cube, header, measured, row, snr, timed, transform_seconds, wavepackets

RATES = (0.1, 0.25, 0.5, 1, 2, 4)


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
        packed, back, cube = Path(folder, "a.wpk"), Path(folder, "a.npy"), np.load(path)
        _, seconds, peak = measured("compress", path, packed, "--backend", "cpu", *options)
        decode = wavepackets("decompress", packed, back, "--backend", "cpu")["seconds"]
        return Point(8 * packed.stat().st_size / cube.size, snr(np.load(back), cube), seconds, decode, peak)


def curves(path: Path) -> dict[str, list[Point]]:
    cube = np.load(path).astype("f4")
    cube /= cube.std()
    efforts = ("best", "default", "fast")
    return {
        **{f"wavepackets {e}": [ours(path, "--bits", bits, "--effort", e) for bits in RATES] for e in efforts},
        "wavepackets --keep": [ours(path, "--keep", share) for share in (0.005, 0.02, 0.05)],
        # Without swap, SPERR takes the axes in reverse order.
        "SPERR": [filtered(cube, hdf5plugin.Sperr(rate=bits, swap=True)) for bits in RATES],
        "SZ3": ladder(lambda e: filtered(cube, hdf5plugin.SZ3(absolute=e)), (8 * 0.5 ** (n / 2) for n in range(28))),
        "zfp": ladder(lambda e: zfp(cube, e), (128 * 0.5**n for n in range(19))),
    }


def at_rate(points: list[Point], bits: float) -> float | str:
    rates = np.log([point.bits for point in points])
    beyond = np.log(bits) > rates[-1] + 0.05
    return "" if beyond else f"{np.interp(np.log(bits), rates, [point.snr for point in points]):.1f}"


def main() -> None:
    paths = [Path(word) for word in sys.argv[2:]]
    figure, axes = plt.subplots(1, len(paths), figsize=(4.4 * len(paths), 4.2), squeeze=False, layout="constrained")
    for path, plot in zip(paths, axes[0], strict=True):
        results, (forward, adjoint) = curves(path), transform_seconds(path)
        header(path.stem, *map(str, RATES), "Encode, s", "Decode, s", "Peak, MiB")
        for name, points in results.items():
            near = min(points, key=lambda point: abs(np.log(point.bits / 0.25)))
            row(name, *(at_rate(points, bits) for bits in RATES), near.encode, near.decode, near.peak >> 20 or "")
            if name not in ("wavepackets best", "wavepackets fast"):
                shown = [point for point in points if 0.07 < point.bits < 5]
                label = f"{name}: {near.encode:.2f} s, {near.decode:.2f} s"
                plot.semilogx([point.bits for point in shown], [point.snr for point in shown], ".-", label=label)
        print(f"\nA forward transform takes {forward:.2f} s, and an adjoint {adjoint:.2f} s.")
        plot.set(title=path.stem, xlabel="bits a sample", ylabel="SNR, dB")
        plot.set_xticks(RATES, map(str, RATES))
        plot.grid(alpha=0.3)
        plot.legend(fontsize=8, title="encode, decode at 0.25 bit", title_fontsize=8)
    figure.savefig(sys.argv[1], dpi=100)


if __name__ == "__main__":
    main()
