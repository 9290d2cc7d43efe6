"""The format's numbers, its range coder, and its counters."""

import struct
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")
WHOLE = 2**24


def table(make: Callable[[], T]) -> dict[Hashable, T]:
    """One of what `make` makes for each context."""
    return defaultdict(make)


class Bytes:
    def __init__(self, rest: bytes) -> None:
        self.rest = rest

    def take(self, length: int) -> bytes:
        taken, self.rest = self.rest[:length], self.rest[length:]
        return taken

    def number(self) -> int:
        (byte,) = self.take(1)
        return byte if byte < 128 else byte - 128 + 128 * self.number()

    def signed(self) -> int:
        zigzag = self.number()
        return zigzag >> 1 ^ -(zigzag & 1)

    def single(self) -> float:
        return float(struct.unpack("<f", self.take(4))[0])

    def blob(self) -> bytes:
        return self.take(self.number())

    def deflated(self) -> bytes:
        return zlib.decompress(self.blob(), -15)


class Stream:
    def __init__(self, data: bytes) -> None:
        self.words = iter([*map(int, np.frombuffer(data, "<u4")), 0])
        self.range = 2**64 - 1
        self.offset = next(self.words) << 32 | next(self.words)

    def place(self) -> int:
        return self.offset // (self.range // WHOLE)

    def take(self, start: int, width: int) -> None:
        unit = self.range // WHOLE
        self.offset -= unit * start
        self.range = unit * width
        if self.range < 2**32:
            self.range <<= 32
            self.offset = self.offset << 32 | next(self.words)

    def bit(self, p: Any = 0.5) -> bool:
        ones = min(max(int(p * WHOLE), 16), WHOLE - 16)
        bit = self.place() < ones
        self.take(*((0, ones) if bit else (ones, WHOLE - ones)))
        return bit

    def raw(self, count: int) -> int:
        return sum(self.bit() << n for n in reversed(range(count)))

    def gamma(self) -> int:
        count = 0
        while count < 31 and self.bit():
            count += 1
        return (1 << count) + self.raw(count) - 1

    def bits(self, count: int) -> int:
        value = 0
        for done in range(0, count, 16):
            width = WHOLE >> min(count - done, 16)
            piece = self.place() // width
            self.take(piece * width, width)
            value |= piece << done
        return value


class Counter:
    def __init__(self) -> None:
        self.p = np.float32(0.5)
        self.n = 1

    def decode(self, stream: Stream) -> bool:
        bit = stream.bit(self.p)
        self.n = min(self.n + 1, 512)
        self.p += ((1 - 2**-16 if bit else 2**-16) - self.p) / self.n
        return bit


class Shares:
    ALL = WHOLE - 16

    def __init__(self) -> None:
        self.ends = [self.ALL - (self.ALL >> i + 1) for i in range(15)] + [self.ALL]
        self.n = 4

    def decode(self, stream: Stream) -> int:
        starts = [0] + [end + i + 1 for i, end in enumerate(self.ends)]
        symbol = sum(start <= stream.place() for start in starts) - 1
        stream.take(starts[symbol], starts[symbol + 1] - starts[symbol])
        shift = self.n.bit_length() - 1
        self.ends = [end + (self.ALL * (i >= symbol) - end >> shift) for i, end in enumerate(self.ends)]
        self.n = min(self.n + 1, 512)
        return symbol

    def with_gamma(self, stream: Stream) -> int:
        symbol = self.decode(stream)
        return symbol + stream.gamma() if symbol == 15 else symbol
