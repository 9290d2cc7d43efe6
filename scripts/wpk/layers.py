"""Layers of cosines and of samples, and their two models. NumPy keeps float32 against Python's numbers."""

from copy import deepcopy
from itertools import pairwise, product
from typing import Any

import numpy as np

from .streams import Array, Bytes, Counter, Shares, Stream, table

F = np.float32
TRAINED: list[list[float]] = [
    [0.1, 0.4, 0.15, 0.2, 0.15, 0.2, 0.3, 0],
    [-0.3, 1.45, 0.3, 0.05, 0.1, -0.1, 0.3, 0],
    [-0.9, 1.25, 0.15, 0.05, 0.05, -0.05, 0.3, -0.15],
    [-0.3, 1.1, 0.15, 0, 0.15, 0, 0.2, 0],
    [-0.5, 1, 0.05, 0, 0.1, 0, 0.05, 0],
]
UNTRAINED: list[list[float]] = [[0, 0.3, 0.3, 0.3, 0.3, 0, 0, 0], *[[0, 1.3, 0, 0, 0, 0, 0, 0]] * 4]


def total(row: Array) -> Any:
    whole = len(row) // 4 * 4
    sums = sum(row[:whole].reshape(-1, 4), np.zeros(4, F))
    return sum(row[whole:], (sums[0] + sums[2]) + (sums[1] + sums[3]))


def logarithm(mean: Any) -> Any:
    half, k = np.frexp(mean + F(0.02))
    f = 2 * half - 1
    return F(k - 1) + f + 0.346 * f * (1 - f)


def bins(*logs: Any) -> tuple[int, ...]:
    return tuple(min(max(int((log + 6) * 1.7), 0), 15) for log in logs)


def running_mean(usual: Array, new: Array, rate: Any) -> Array:
    mean = usual + rate * (new - usual)
    return np.where(mean < 1e-6, F(0), mean)


class Mixer:
    def __init__(self, weights: list[float]) -> None:
        self.w = np.array(weights, F)
        self.pressure = np.full(8, 30, F)
        self.contexts = table(lambda: [F(0), F(4)])

    def decode(self, stream: Stream, inputs: list[Any], first: tuple[int, ...], second: tuple[int, ...]) -> bool:
        v = np.array(inputs, F)
        both = self.contexts[0, first], self.contexts[1, second]
        t = self.w[:4] * v[:4] + self.w[4:] * v[4:]
        f, k = np.modf(127 - np.clip((t[0] + t[2]) + (t[1] + t[3]) + (both[0][0] + both[1][0]), -20, 20))
        p = 1 / (1 + F(2.0 ** (int(k) - 127)) * (1 + f - 0.343 * f * (1 - f)))
        bit = stream.bit(p)
        e = int(bit) - p
        c = p * (1 - p)
        self.pressure += c * (v * v - 0.008 * self.pressure)
        self.w += e * v / (self.pressure + 8)
        for context in both:
            context[1] = min(context[1] + c, F(300))
            context[0] += e / context[1]
        return bit


class Block:
    """Levels, with zeros all around."""

    def __init__(self, room: list[int], length: int) -> None:
        self.padded = np.zeros([side + 4 for side in room], F)
        self.levels = self.padded[2:-2, 2:-2, 2:-2]
        self.length = length

    def row(self, x: int, y: int, later: int = 0) -> Array:
        return abs(self.padded[x + 2, y + 2, 2 + later :][: self.length])

    def sides(self, x: int, y: int) -> Array:
        return np.asarray(self.row(x, y, -1) + self.row(x, y, 1))


class Quick:
    def __init__(self, room: list[int]) -> None:
        self.rows = table(Counter)
        self.shares = table(Shares)
        self.usual: Array = np.zeros(room, F)

    def decode(self, stream: Stream, dims: list[int], _: list[Array]) -> Array:
        def class_of(mean: Any) -> int:
            return int(F(mean + 1 / 64).view("u4") >> 22) - 242

        block = Block(list(self.usual.shape), dims[2])
        for x, y in np.ndindex(*dims[:2]):
            earlier, beside, later = (block.row(x, y - 1, t) + block.row(x - 1, y, t) for t in (-1, 0, 1))
            means = 0.2 * beside + 0.07 * (earlier + later) + 0.32 * self.usual[x, y, : dims[2]]
            if not self.rows[min(class_of(total(means)), 23)].decode(stream):
                continue
            row = block.levels[x, y]
            high = 0
            for t, c in enumerate(map(class_of, means)):
                dropped = min(29, max(0, c - 14) // 2)
                high = self.shares[min(15, c - 2 * dropped), min(high, 2)].with_gamma(stream)
                row[t] = high * 2**dropped + stream.bits(dropped)
            for start in range(0, dims[2], 16):
                places = start + np.flatnonzero(row[start : start + 16])
                row[places] *= 1 - 2 * (stream.bits(len(places)) >> np.arange(len(places)) & 1)
        self.usual = running_mean(self.usual, abs(block.levels), 0.0625)
        return block.levels


class Full:
    def __init__(self, room: list[int], weights: list[list[float]]) -> None:
        self.rows = Mixer(weights[0])
        self.digits = [[Mixer(weights[first + min(n, 1)]) for n in range(12)] for first in (1, 3)]
        self.signs = Mixer([0] * 8)
        self.usual: Array = np.zeros(room, F)
        self.blocks = 0

    def hint(self, neighbours: list[Array]) -> Array:
        around = sum((F(1) / len(neighbours) * abs(levels) for levels in neighbours), np.zeros_like(self.usual))
        for axis in (axis for axis in range(3) if around.shape[axis] > 1):
            a = np.moveaxis(around, axis, 0)
            ends = 0.75 * a[[0, -1]] + 0.25 * a[[1, -2]]
            around = np.moveaxis(np.concatenate([ends[:1], 0.5 * a[1:-1] + 0.25 * (a[:-2] + a[2:]), ends[1:]]), 0, axis)
        self.usual = running_mean(self.usual, around, F(1) / min(max(self.blocks, 1), 16))
        self.blocks += 1
        return around

    def magnitude(self, stream: Stream, means: list[Any], faces: int) -> int:
        mean = 0.4 * means[0] + 0.25 * means[1] + 0.25 * means[2] + 0.1 * means[3]
        dropped = min(max(int(np.frexp(mean)[1]) - 1, 0), 29)
        a, b, c, d, log = (logarithm(m / 2**dropped) for m in [*means, mean])
        inputs = [1, log + 1, a - log, b - log, c - log, d - log, faces, min(means[0] / 2**dropped, 2)]
        high = 0
        while high < 12 and self.digits[dropped > 0][high].decode(stream, inputs, bins(a, c), bins(log, d)):
            high += 1
        return ((high + stream.gamma() if high == 12 else high) << dropped) + stream.raw(dropped)

    def is_negative(self, stream: Stream, block: Block, x: int, y: int, t: int) -> bool:
        def s(i: int, j: int, k: int) -> int:
            return int(np.sign(block.padded[x + 2 - i, y + 2 - j, t + 2 - k]))

        a, b, c = s(1, 0, 0), s(0, 1, 0), s(0, 0, 1)
        twos = s(2, 0, 0), s(0, 2, 0), s(0, 0, 2)
        squares = a * b * s(1, 1, 0), a * c * s(1, 0, 1), b * c * s(0, 1, 1)
        crosses = a * b * s(1, -1, 0), a * c * s(1, 0, -1), b * c * s(0, 1, -1)
        inputs = [*squares, *twos, crosses[0] + crosses[1], crosses[2]]
        return self.signs.decode(stream, inputs, (a, b, c, *twos), squares + crosses)

    def decode(self, stream: Stream, dims: list[int], neighbours: list[Array]) -> Array:
        around = self.hint(neighbours)
        block = Block(list(around.shape), dims[2])
        row, sides = block.row, block.sides
        for x, y in np.ndindex(*dims[:2]):
            near = 2 * (row(x, y - 1) + row(x - 1, y)) + (sides(x, y - 1) + sides(x - 1, y))
            near += row(x - 1, y - 1) + row(x - 1, y + 1)
            far = 2 * (row(x, y - 2) + row(x - 2, y)) + (sides(x, y - 2) + sides(x - 2, y))
            far += 2 * (sides(x - 1, y - 1) + sides(x - 1, y + 1))
            hints = [hint[x, y, : dims[2]] for hint in (around, self.usual)]
            totals = [total(near) / 10, total(far) / 16, *map(total, hints)]
            a, b, c, d, log = map(logarithm, [*totals, sum(totals)])
            faces = (x == 0) + (y == 0)
            if not self.rows.decode(stream, [1, a, b, c, d, log, faces, 0], bins(a, c), bins(b, d)):
                continue
            for t in range(dims[2]):
                means = [(near[t] + 2 * row(x, y, -1)[t]) / 12, (far[t] + 2 * row(x, y, -2)[t]) / 18]
                level = self.magnitude(stream, [*means, hints[0][t], hints[1][t]], faces + (t == 0))
                block.levels[x, y, t] = -level if level and self.is_negative(stream, block, x, y, t) else level
        return block.levels


def inverse_cosines(cube: Array, edges: list[list[int]], flatness: float) -> None:
    for axis, own in enumerate(edges):
        lines = np.moveaxis(cube, axis, 0)
        for start, end in pairwise(own):
            k = np.arange(end - start) + (0 if end == own[-1] else 0.5)
            basis = np.cos(np.pi * np.outer(np.arange(len(k)) + 0.5, k) / len(k)) * np.sqrt((1 + (k > 0)) / len(k))
            lines[start:end] = np.tensordot(basis, lines[start:end], 1)
        for edge, i in product(own[1:-1], range(own[1] // 2)):
            t = (i + 0.5) / (own[1] // 2)
            angle = np.pi / 4 * (1 - (1 - flatness) * t - flatness * np.sin(np.pi * t / 2))
            turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
            lines[[edge - 1 - i, edge + i]] = np.tensordot(turn, lines[[edge - 1 - i, edge + i]], 1)


def read_layer(data: Bytes, shape: tuple[int, ...], is_cosines: bool, version: int) -> Array:
    *sides, flatness = data.take(4)
    counts = [-(-shape[c] // sides[c]) for c in range(3)]
    room = [-(-shape[c] // counts[c]) for c in range(3)]
    edges = [[n * room[c] - min(n, counts[c] * room[c] - shape[c]) for n in range(counts[c] + 1)] for c in range(3)]
    places = list(np.ndindex(*counts))
    if version == 1:
        shared = data.take(6)
        run = data.number()
        walks = [places[first : first + run] for first in range(0, len(places), run)]
        flags, seed = 0, None
    else:
        shared = b""
        flags = data.number()
        nx, ny, seed = (data.number() for _ in range(3)) if flags & 2 else (counts[0], counts[1], 0)
        tiles = np.ndindex(-(-counts[0] // nx), -(-counts[1] // ny))
        walks = [[place for place in places if (place[0] // nx, place[1] // ny) == tile] for tile in tiles]
    blobs = [shared + data.blob() for _ in walks]
    learnt = Quick(room) if flags & 1 else Full(room, UNTRAINED if version == 1 else TRAINED)
    cube = np.zeros(shape)
    for number in sorted((n for n, blob in enumerate(blobs) if blob), key=lambda n: n != seed):
        model = learnt if number == seed else deepcopy(learnt)
        step = Bytes(blobs[number]).single()
        centroids = np.frombuffer(blobs[number], "i1", 2, 4) / 128
        stream = Stream(blobs[number][6:])
        done: dict[tuple[int, ...], Array] = {}
        for x, y, t in walks[number]:
            region = tuple(slice(*edges[c][n : n + 2]) for c, n in enumerate((x, y, t)))
            dims = list(cube[region].shape)
            before = [done[other] for other in [(x - 1, y, t), (x, y - 1, t), (x, y, t - 1)] if other in done]
            done[x, y, t] = model.decode(stream, dims, before)
            levels = done[x, y, t][: dims[0], : dims[1], : dims[2]]
            cube[region] = (levels + np.sign(levels) * np.where(abs(levels) == 1, *centroids)) * step
    if is_cosines:
        inverse_cosines(cube, edges, flatness / 255)
    return cube
