"""Files of any kind, read lazily."""

import itertools
import math
import operator
import os
import uuid
from functools import cached_property
from types import EllipsisType
from typing import Any, SupportsIndex, Unpack

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _native
from ._options import Path, Progress, ReadOptions, checked
from ._streams import Bytes, File, Readable, Stream, as_file, stamp_of

# What the headers of a file have shown, with the release that read them and the file's stamp at the time.
Scan = tuple[tuple[object, ...], bytes]
Index = SupportsIndex | slice | EllipsisType

# A chunk of a file that has none of its own: 64 MiB, near to what Dask itself chooses.
CHUNK_SAMPLES = 1 << 24
# From this step on, reading each line alone is quicker than reading those between too.
WIDE_STEP = 4


class Volume:
    """A section or a cube in a file, which is read only where it is indexed. `open` makes one.

    It takes integers, slices and an ellipsis, as an array does. Absent traces read as zeros. Threads can share it, and
    it can be pickled. A job that is given one reads its file with the same options.
    """

    def __init__(self, source: File, options: dict[str, object], scan: Scan | None = None) -> None:
        stamp = stamp_of(source)
        self._stamp = (_native.VERSION, stamp)
        is_known = scan is not None and stamp is not None and scan[0] == self._stamp
        self._volume = _native.Volume(source, options, scan[1] if scan and is_known else None)
        self._source = source if isinstance(source, tuple | Stream) else os.path.abspath(source)
        self._options = {name: value for name, value in options.items() if name != "progress"}
        self._token = (self._source, stamp, repr(self._options)) if stamp else uuid.uuid4().hex
        self.shape = tuple(self._volume.dims())

    def __reduce__(self) -> tuple[type["Volume"], tuple[File, dict[str, object], Scan]]:
        return Volume, (self._source, self._options, (self._stamp, self._volume.recording()))

    def __dask_tokenize__(self) -> object:
        # Dask would go by the path, and take a file that has been written again for the old one.
        return "wavepackets.Volume", self._token

    def __repr__(self) -> str:
        source = self._source
        name = source[0] if isinstance(source, tuple) else source.name if isinstance(source, Stream) else source
        return f"<wavepackets.Volume: {name!r}, shape {self.shape}>"

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def ndim(self) -> int:
        """2 for a section, 3 for a cube, and more for a series of cubes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of samples."""
        return math.prod(self.shape)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """Float32, unless that would change an array that was compressed exactly."""
        name = self._volume.exact_format() or "f32"
        return np.dtype(f"{name[0]}{int(name[1:]) // 8}")

    @cached_property
    def info(self) -> dict[str, Any]:
        """What the headers say.

        `kind`, `traces`, `geometry` and the `text` header describe the file. `sample_interval` is in microseconds and
        `delay` in milliseconds, or with `depth` in millimetres and metres. Either is None if the file does not give
        one for all its traces.
        """
        return {name: value for name, value in self._headers.items() if name != "axes"}

    @cached_property
    def _headers(self) -> dict[str, Any]:
        return self._volume.info()

    @cached_property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes: "inline", "crossline" and "time", unless the headers show others."""
        if self.info["geometry"] is None:
            usual = ["inline", "crossline"] if self.ndim > 2 else ["", "trace"]
        else:
            usual = ["gather", "trace"]
        names = [axis[0].lower() if axis else name for axis, name in zip(self._headers["axes"], usual, strict=True)]
        series = [f"series_{number}" for number in range(self.ndim - 3)]
        return tuple([*series, *names, "depth" if self.info["depth"] else "time"][-self.ndim :])

    @cached_property
    def coords(self) -> dict[str, NDArray[Any]]:
        """The values along each axis that the headers give: line numbers, and milliseconds or metres."""
        coords = {axis[0].lower(): np.array(axis[1]) for axis in self._headers["axes"] if axis}
        if self.info["sample_interval"] is not None and self.info["delay"] is not None:
            coords[self.dims[-1]] = self.info["delay"] + np.arange(self.shape[-1]) * self.info["sample_interval"] / 1000
        return {name: coords[name] for name in self.dims if name in coords}

    @cached_property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The lengths of the chunks along each axis, as Dask takes them. Those of a .wpk file decode on their own."""
        if self._volume.is_compressed():
            lengths = [tuple(np.diff(edges).tolist()) for edges in self._volume.chunk_edges()]
            if self.ndim <= 3:
                return tuple(lengths[-self.ndim :])
        sides = [1] * (self.ndim - 1) + [self.shape[-1]]
        for axis in reversed(range(self.ndim - 1)):
            sides[axis] = min(max(CHUNK_SAMPLES // math.prod(sides), 1), self.shape[axis])
        return tuple(
            tuple(min(side, length - start) for start in range(0, length, side))
            for side, length in zip(sides, self.shape, strict=True)
        )

    @property
    def bytes_read(self) -> int:
        """The bytes read from the file so far."""
        return self._volume.bytes_read()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("a file cannot be an array without being read")
        return np.asarray(self.read(), dtype)

    def __getitem__(self, key: Index | tuple[Index, ...]) -> Any:
        return self.read(key)[()]

    def read(self, key: Index | tuple[Index, ...] = ..., *, progress: Progress | None = None) -> NDArray[Any]:
        """`self[key]`, with its progress reported."""
        places = _places(key if isinstance(key, tuple) else (key,), self.shape)
        ranges = [place if isinstance(place, range) else range(place, place + 1) for place in places]
        shape = [len(place) for place in places if isinstance(place, range)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        *series, lines, traces, times = [range(1), *ranges] if self.ndim == 2 else ranges
        runs = [lines] if abs(lines.step) < WIDE_STEP else [range(line, line + 1) for line in lines]
        blocks = []
        for cube in itertools.product(*series):
            # The cubes of a series follow each other along the first axis.
            first = int(np.ravel_multi_index((*cube, 0), self.shape[:-2])) if cube else 0
            for run in runs:
                blocks.append([range(first + run.start, first + run.stop, run.step), traces, times])
        if len(blocks) == 1:
            return self._block(blocks[0], progress).reshape(shape)
        parts = []
        for block in blocks:
            parts.append(self._block(block, None))
            if progress is not None:
                progress(len(parts) / len(blocks))
        return np.concatenate(parts).reshape(shape)

    def _block(self, ranges: list[range], progress: Progress | None) -> NDArray[Any]:
        ends = [(min(places[0], places[-1]), max(places[0], places[-1]) + 1) for places in ranges]
        block = self._volume.read(ends, self.dtype != np.float32, progress)
        if self.dtype != np.float32:
            block = block.astype(f"u{self.dtype.itemsize}", copy=False).view(self.dtype)
        return np.ascontiguousarray(block[tuple(slice(None, None, places.step) for places in ranges)])


def _places(key: tuple[Index, ...], shape: tuple[int, ...]) -> list[int | range]:
    """What `key` chooses along each axis."""
    given = [index for index in key if index is not ...]
    if len(given) > len(shape) or len(key) > len(given) + 1:
        raise IndexError(f"too many indices for shape {shape}")
    at = next((number for number, index in enumerate(key) if index is ...), len(key))
    full = [*given[:at], *[slice(None)] * (len(shape) - len(given)), *given[at:]]
    places: list[int | range] = []
    for index, length in zip(full, shape, strict=True):
        if isinstance(index, slice):
            places.append(range(length)[index])
        elif isinstance(index, bool) or np.ndim(index) > 0 or not isinstance(index, SupportsIndex):  # type: ignore[arg-type]
            raise TypeError("a volume takes integers, slices and an ellipsis; read a block, and index that further")
        elif -length <= operator.index(index) < length:
            places.append(range(length)[index])
        else:
            raise IndexError(
                f"index {index} is outside an axis of {length}; indices count from 0, and are not line numbers"
            )
    return places


def open(path: Path | Bytes | Readable, **options: Unpack[ReadOptions]) -> Volume:
    """Opens a SEG-Y, SU, .npy, raw or .wpk file. It reads the headers, and no samples yet.

    >>> inline = wavepackets.open("survey.wpk")[100, :, :]

    In place of a path it takes the file's bytes, or a binary file object that can seek, such as one of fsspec's. That
    must stay open while the volume is used.

    The options say what cannot be detected, such as `shape` for raw samples or `inline_byte` and `crossline_byte`.
    """
    file = as_file(path)
    if file is None:
        raise TypeError(f"expected a path, bytes or an open binary file but got {type(path).__name__}")
    return Volume(file, checked(options, ReadOptions))
