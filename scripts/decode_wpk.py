"""A reader of .wpk files that follows docs/format.md alone, and so checks that page. It is slow.

    scripts/python.sh scripts/requirements.txt scripts/decode_wpk.py tests/golden

It decodes each file of a folder, but for those of wave packets, and compares it with the .npy file beside it.
"""

import sys
import zlib
from itertools import product
from pathlib import Path

import numpy as np
from wpk.exact import read_exact
from wpk.layers import read_layer
from wpk.streams import Array, Bytes, Counter, Stream, table

Shape = tuple[int, ...]
# The bits of each integer format, by its SEG-Y code. Those from code 10 on have no sign.
INTEGERS = {2: 32, 3: 16, 7: 24, 8: 8, 9: 64, 10: 32, 11: 16, 12: 64, 15: 24, 16: 8}


def interpolated(nodes: Array, places: list[Array]) -> Array:
    for axis, at in enumerate(places):
        weights = np.array([np.interp(at, np.arange(len(row)), row) for row in np.eye(nodes.shape[axis])])
        nodes = np.moveaxis(np.tensordot(weights.T, nodes, (1, axis)), 0, axis)
    return nodes


def rounded(samples: Array, code: int) -> Array:
    if code == 0:
        return samples
    if code == 1:
        unit = 16.0 ** np.ceil(np.frexp(samples)[1] / 4) / 2**24
        return np.asarray(np.sign(samples) * np.floor(abs(samples) / unit + 0.5) * unit)
    low = 0 if code >= 10 else -(2 ** (INTEGERS[code] - 1))
    return np.asarray(np.clip(np.sign(samples) * np.floor(abs(samples) + 0.5), low, low + 2 ** INTEGERS[code] - 1))


def read_edges(data: Bytes, traces: int, ny: int) -> list[int]:
    usual = data.number() - 1
    blob = data.blob()
    if not blob:
        return [usual] * traces
    stream = Stream(blob)
    counters = table(Counter)
    edges: list[int] = []
    missed: list[bool] = []
    miss = 0
    for n in range(traces):
        a = edges[n - 1] if n % ny else edges[n - ny] if n else 0
        b, c = (edges[n - ny], edges[n - ny - 1]) if n >= ny and n % ny else (a, a)
        expected = usual if usual >= 0 else sorted([a, b, a + b - c])[1]
        missed.append(counters[tuple(n >= back and missed[n - back] for back in (1, 2, 3, ny))].decode(stream))
        if missed[n] and not counters["same"].decode(stream):
            sign = -1 if counters["sign", miss < 0].decode(stream) else 1
            k = 0
            while k < 20 and counters["length", min(2, max(1, abs(miss)).bit_length() - 1), k].decode(stream):
                k += 1
            miss = sign * (2**k + stream.bits(k))
        edges.append(expected + miss * missed[n])
    return edges


def read_mask(data: Bytes, shape: Shape) -> Array:
    """The masked samples' values, and NaN elsewhere."""
    nx, ny, nt = shape
    start, end = (np.reshape(read_edges(data, nx * ny, ny), (nx, ny, 1)) for _ in range(2))
    mask = np.where((np.arange(nt) < start) | (np.arange(nt) >= nt - end), 0.0, np.nan)
    stretches = Bytes(data.deflated() if data.number() else b"")
    at = 0
    while stretches.rest:
        at += stretches.number()
        length = stretches.number()
        mask.flat[at : at + length] = stretches.single()
        at += length
    return mask


def read_gains(data: Bytes, shape: Shape) -> Array:
    spacing = [data.number() for _ in range(3)]
    counts = tuple(-(-(side - 1) // step) + 1 for side, step in zip(shape, spacing, strict=True))
    changes = read_layer(data, counts, False, 2)
    changes[..., 0] = changes[..., 0].cumsum().reshape(counts[:2])
    levels = interpolated(changes.cumsum(2), [np.arange(side) / spacing[c] for c, side in enumerate(shape)])
    return np.asarray(2 ** ((levels + read_layer(data, (1, *shape[:2]), False, 2)[0, ..., None]) / 4))


def read_groups(data: Bytes, shape: Shape, code: int) -> Array:
    _, ny, nt = shape
    cube = np.zeros(shape)
    for _ in range(data.number()):
        is_line, count, _ = (data.number() for _ in range(3))
        columns = Bytes(data.deflated())
        traces, starts, exponents = (np.cumsum([columns.signed() for _ in range(count)]) for _ in range(3))
        x, y = (np.unique(line, return_inverse=True)[1] for line in np.divmod(traces, ny))
        if is_line:
            x, y = 0 * x, np.arange(count)
        blob = data.blob()
        group = read_segment(blob, (x.max() + 1, y.max() + 1, nt + starts.max()), 2, 0, 0.0)
        for n, trace in enumerate(traces):
            cube[divmod(trace, ny)] = rounded(group[x[n], y[n], starts[n] :][:nt] / 2.0 ** exponents[n], code)
    return cube


def read_segment(part: bytes, shape: Shape, version: int, code: int, trend: Array | float) -> Array:
    data = Bytes(part)
    cube = np.zeros(shape)
    if not part:
        return cube
    flags = data.take(1)[0]
    if flags & 4:
        raise NotImplementedError("wave packets")
    if flags & 2 and version > 1:
        return read_exact(data, shape, code - 128 if code > 128 else 5)
    live = np.ones(shape[:2], bool)
    if flags & 1:
        live.flat[:] = np.unpackbits(np.frombuffer(data.deflated(), "u1"), count=live.size, bitorder="little")
    if flags & 2:
        planes = np.stack([np.frombuffer(data.deflated(), "u1") for _ in range(4)], 1)
        cube[live] = planes.view("<f4").reshape(-1, shape[2])
        return cube
    mask = read_mask(data, shape) if flags & 32 else cube + np.nan
    if flags & 64:
        cube = read_groups(data, shape, code)
    else:
        offset = data.single()
        unit = 2.0 ** data.signed() * (read_gains(data, shape) if flags & 128 else 1)
        layers = [read_layer(data, shape, flag == 8, version) for flag in (8, 16) if flags & flag]
        cube = rounded(sum(layers, cube) * unit + offset + trend, code)
    return np.where(np.isnan(mask), cube * live[..., None], mask)


def decode(file: bytes) -> Array:
    version = file[4]
    *sizes, source_parts = map(int, np.frombuffer(file[10:38], "<u4"))
    shape, counts = sizes[:3], sizes[3:]
    segments = list(product(*map(range, counts)))
    index = np.frombuffer(file, "<u4", 2 * (source_parts + (len(segments) > 1) + len(segments)), 42).reshape(-1, 2)
    data = Bytes(file[46 + index.nbytes :])
    parts = [data.take(length) for length, _ in index]
    if file[:4] != b"\x89WPK" or [zlib.crc32(part) for part in parts] != list(index[:, 1]):
        raise ValueError("this is no sound .wpk file")
    trend = np.zeros(shape)
    if len(segments) > 1 and parts[source_parts]:
        grid = Bytes(parts[source_parts])
        spacing = [grid.number() for _ in range(3)]
        gain = grid.single()
        nodes = read_layer(grid, tuple(-(-side // spacing[c]) for c, side in enumerate(shape)), False, version)
        trend = gain * interpolated(nodes, [(np.arange(side) + 0.5) / spacing[c] - 0.5 for c, side in enumerate(shape)])
    cube = np.zeros(shape)
    for place, part in zip(segments, parts[-len(segments) :], strict=True):
        region = tuple(slice(k * shape[c] // counts[c], (k + 1) * shape[c] // counts[c]) for c, k in enumerate(place))
        cube[region] = read_segment(part, cube[region].shape, version, file[9], trend[region])
    return cube


def main() -> None:
    paths = [path for path in sorted(Path(sys.argv[1]).rglob("*.wpk")) if not path.stem.startswith("packets")]
    for path in paths:
        pinned = np.load(path.with_suffix(".npy"))
        error = abs(decode(path.read_bytes()).astype(pinned.dtype) - pinned).max()
        # The transforms round, and nothing else may differ. Nulls do not count as a peak.
        allowed = 0 if path.stem.startswith("exact") else 2e-6 * abs(pinned[pinned != -999.25]).max()
        print(f"{path.name}: the largest error is {error:.1e}")
        if not error <= allowed:
            sys.exit(f"{path.name} does not decode as docs/format.md says")
    if not paths:
        sys.exit("there are no .wpk files in that folder")


if __name__ == "__main__":
    main()
