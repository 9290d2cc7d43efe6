"""Exact samples. Words are Python's integers."""

import math
import struct
from itertools import product

import numpy as np

from .streams import Array, Bytes, Counter, Shares, Stream, table

IBM = 1
# The other formats of words, by their SEG-Y codes, as `struct` names them.
TYPES = {2: "<i", 5: "<f", 6: "<d", 9: "<q", 10: "<I", 12: "<Q"}
PLACES = 10
NEIGHBOURS = [(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)]
SIZES = [
    ([0] * 6, 1),
    ([3, 3, 0, 0, 0, 0], 2),
    ([5, 5, 3, 1, 1, 1], 4),
    ([7, 7, 3, 3, 3, 3], 8),
    ([9, 9, 5, 5, 5, 5], 16),
    ([15, 15, 7, 7, 9, 9], 28),
]
Cell = tuple[int, int]


def size_of(code: int) -> int:
    return struct.calcsize(TYPES.get(code, "<I"))


def number_of(word: int, code: int) -> float:
    if code == IBM:
        return math.ldexp(word % 2**24, 4 * (word >> 24 & 127) - 280) * (-1 if word >> 31 else 1)
    return float(struct.unpack(TYPES[code], word.to_bytes(size_of(code), "little"))[0])


def word_of(whole: int, power: int, code: int) -> int:
    if whole == 0:
        return 0
    if code == IBM:
        hexes = -(-(whole.bit_length() + power) // 4)
        return (whole < 0) << 31 | hexes + 64 << 24 | int(math.ldexp(abs(whole), power + 24 - 4 * hexes))
    return int.from_bytes(
        struct.pack(TYPES[code], math.ldexp(whole, power) if code in (5, 6) else whole << power), "little"
    )


def power_of(value: float) -> int:
    return math.frexp(value)[1] - 1 if value else -1023


class Tile:
    def __init__(self, data: Bytes, shape: tuple[int, ...], code: int) -> None:
        self.shape = shape
        self.code = code
        self.lowest = data.signed()
        self.precision = data.number()
        self.predictors = {}
        for x, y in product(range(min(shape[0], 3)), range(min(shape[1], 3))):
            size = data.number()
            widths, own = SIZES[size]
            terms = [(n, k - widths[n] // 2) for n in self.neighbours(x, y) for k in range(widths[n])]
            terms += [(-1, lag) for lag in range(-own, 0)]
            self.predictors[x, y] = [(n, lag, data.single() if size else 1.0) for n, lag in terms]
        self.stream = Stream(data.rest)
        self.counters = table(Counter)
        self.shares = table(Shares)
        self.words: dict[Cell, list[int]] = {}
        self.values: dict[Cell, list[float]] = {}
        self.errors: dict[Cell, list[float]] = {}
        self.repeats: dict[Cell, list[set[int]]] = {}

    def neighbours(self, x: int, y: int) -> dict[int, Cell]:
        cells = [(x + i, min(y + j, self.shape[1] - 1)) for i, j in NEIGHBOURS]
        return {n: cell for n, cell in enumerate(cells) if min(cell) >= 0}

    def flag(self, *context: object) -> bool:
        return self.counters[context].decode(self.stream)

    def word(self, prediction: float, expected: float, finest: int) -> int:
        power = min(255, max(power_of(expected), finest))
        is_wide = power > self.lowest
        z = prediction / 2**power + (0 if power > finest else -0.5 if is_wide and prediction < 0 else 0.5)
        lean = z - math.floor(z) - 0.5
        spread = (int(np.float64(expected / 2**power + 1 / 32).view("u8")) >> 50) - 4072
        turn = self.shares[min(24, spread), abs(lean) > 0.25].decode(self.stream)
        if turn == 15:
            if self.flag("literal"):
                return self.stream.bits(8 * size_of(self.code))
            turn += self.stream.gamma()
        place = math.floor(z) + (-1 if lean < 0 else 1) * ((turn + 1) // 2 if turn % 2 else -turn // 2)
        sign = -1 if place < 0 else 1
        whole = abs(place) - (is_wide and place < 0)
        if is_wide and whole == 0 and not self.flag("zero"):
            whole = 1
            power -= self.shares["depth"].with_gamma(self.stream) + 1
        top = power + whole.bit_length() - 1
        for bit in range(max(self.lowest, top + 1 - self.precision), power if whole else -2000):
            if self.flag("lowest", top % 4, top - bit):
                return word_of(
                    sign * (whole << power - bit | self.stream.bits(power - bit - 1) << 1 | 1), bit, self.code
                )
        return word_of(sign * whole, power, self.code)

    def trace(self, x: int, y: int) -> list[int]:
        def at(trace: list[float], t: int) -> float:
            return trace[min(max(t, 0), self.shape[2] - 1)]

        cells = self.neighbours(x, y)
        beside = [cells[n] for n in (0, 1) if n in cells]
        words = self.words[x, y] = []
        values = self.values[x, y] = []
        errors = self.errors[x, y] = []
        repeats = self.repeats[x, y] = []
        recent = own = theirs = 0.0
        for t in range(self.shape[2]):
            prediction = self.values[beside[0]][0] if t == 0 and beside else 0.0
            for n, lag, weight in self.predictors[min(x, 2), min(y, 2)] if t else []:
                prediction += weight * at(self.values[cells.get(n, (x, y))], t + lag)
            around = 0.0
            for cell, lag in product(beside, range(-2, 3)):
                around += 1 / (5 * len(beside)) * at(self.errors[cell], t + lag)
            expected = 0.5 * (recent + around * min(own / theirs, 4)) if theirs > 0 else max(recent, around)
            finest = max(self.lowest, power_of(prediction) + 1 - min(self.precision, 52))
            candidates = [words[-1] if t else None, *(self.words[cells[n]][t] if n in cells else None for n in (0, 1))]
            context = [
                tuple(sorted(kinds))
                for kinds in (repeats[-1] if t else [], self.repeats[beside[0]][t] if beside else [])
            ]
            refused: list[int | None] = [None]
            for kind, word in enumerate(candidates):
                is_offered = expected >= 2.0 ** (finest + 6) or sum(kind in kinds for kinds in repeats[-4:]) == 4
                if word is None or word in refused or not is_offered:
                    continue
                if self.flag(kind, *context, word in candidates[kind + 1 :]):
                    is_repeat = True
                    break
                refused.append(word)
            else:
                is_repeat = False
                word = self.word(prediction, expected, finest)
            words.append(word or 0)
            number = number_of(words[t], self.code)
            values.append(number if abs(number) < 2**63 else 0.0)
            errors.append(expected if is_repeat else abs(values[t] - prediction))
            repeats.append({kind for kind in range(3) if candidates[kind] == word})
            recent += 1 / min(t + 1, 8) * (errors[t] - recent)
            own += 1 / min(t + 1, 32) * (errors[t] - own)
            theirs += 1 / min(t + 1, 32) * (around - theirs)
        return words


def read_tile(blob: bytes, shape: tuple[int, ...], code: int) -> list[int]:
    if not blob:
        return [0] * math.prod(shape)
    if blob[0] == 0:
        return [int(word) for word in np.frombuffer(blob[1:], f"<u{size_of(code)}")]
    tile = Tile(Bytes(blob[1:]), shape, blob[0])
    return [word for x, y in np.ndindex(*shape[:2]) for word in tile.trace(x, y)]


def read_exact(data: Bytes, shape: tuple[int, ...], code: int) -> Array:
    nx, ny, length = (data.number() for _ in range(3))
    palette = read_tile(data.blob(), (1, 1, length), code) if length else []
    cube = np.zeros(shape)
    for x, y in product(range(0, shape[0], nx), range(0, shape[1], ny)):
        tile = cube[x : x + nx, y : y + ny]
        words = read_tile(data.blob(), tile.shape, PLACES if palette else code)
        tile.flat[:] = [number_of(palette[word] if palette else word, code) for word in words]
    return cube
