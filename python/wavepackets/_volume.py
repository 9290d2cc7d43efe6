"""Files of any kind, read lazily."""

import math
import operator
import os
import uuid
from collections.abc import Callable, Sequence
from functools import cached_property
from types import EllipsisType
from typing import Any, Self, SupportsIndex, Unpack

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _native
from ._given import with_nan
from ._options import Path, Progress, ReadOptions, checked
from ._streams import Bytes, File, Readable, Stream, as_file, stamp_of

# What the headers of a file have shown, with the release that read them and the file's stamp at the time.
Scan = tuple[tuple[object, ...], bytes]
Index = SupportsIndex | slice | EllipsisType
# The start and the end of a block along each axis of a cube.
Ends = list[tuple[int, int]]

# A chunk of a file that has none of its own: 64 MiB, near to what Dask itself chooses.
CHUNK_SAMPLES = 1 << 24
# From this step on, reading each line alone is quicker than reading those between too.
WIDE_STEP = 4
# Within lines, a gap is skipped if it has this many samples, which take about as long as a call.
WIDE_GAP = 1 << 16


class Volume:
    """A section or a cube in a file, which is read only where it is indexed. `open` makes one.

    It takes integers, slices and an ellipsis, as an array does. Absent traces read as zeros. Threads can share it, and
    it can be pickled, or used in a forked child. A job that is given one reads its file with the same options.
    """

    def __init__(self, source: File, options: dict[str, object], scan: Scan | None = None) -> None:
        stamp = stamp_of(source)
        self._stamp = (_native.VERSION, stamp)
        is_known = scan is not None and stamp is not None and scan[0] == self._stamp
        opened = _native.Volume(source, options, scan[1] if scan and is_known else None)
        # Each process has its own, since a child may have been forked while a thread held a lock of its parent's.
        self._opened = {os.getpid(): opened}
        self._scan = (self._stamp, opened.recording())
        self._source = source if isinstance(source, tuple | Stream) else os.path.abspath(source)
        self._options = {name: value for name, value in options.items() if name != "progress"}
        self._token = (self._source, stamp, repr(self._options)) if stamp else uuid.uuid4().hex
        self.shape = tuple(opened.dims())

    @property
    def _volume(self) -> _native.Volume:
        opened = self._opened.get(os.getpid())
        if opened is None:
            if stamp_of(self._source) != self._stamp[1]:
                raise OSError(f"the file of {self!r} has changed or gone since it was opened; open it again")
            opened = self._opened[os.getpid()] = _native.Volume(self._source, self._options, self._scan[1])
        return opened

    def close(self) -> None:
        """Closes the file, and drops what has been decoded. A later read opens it again."""
        self._opened.pop(os.getpid(), None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[type["Volume"], tuple[File, dict[str, object], Scan]]:
        opened = self._opened.get(os.getpid())
        return Volume, (self._source, self._options, (self._stamp, opened.recording()) if opened else self._scan)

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
        return {name: value for name, value in self._headers.items() if name not in ("axes", "keys")}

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
        return self._gather(ranges, self.dtype, self._block, progress).reshape(shape)

    def _gather(
        self,
        places: Sequence[Sequence[int]],
        dtype: DTypeLike,
        read: Callable[[Ends, Progress | None], NDArray[Any]],
        progress: Progress | None = None,
    ) -> NDArray[Any]:
        """Every combination of these `places` along the axes, from blocks that `read` gives."""
        shape = [len(along) for along in places]
        if 0 in shape:
            return np.empty(shape, dtype)
        *series, lines, traces, times = (np.asarray(along) for along in ([[0], *places] if self.ndim == 2 else places))
        span = (int(times.min()), int(times.max()) + 1)
        blocks = [
            (cube, in_lines, in_traces)
            for cube in np.ndindex(*map(len, series))
            for in_lines in _runs(lines, WIDE_STEP)
            for in_traces in _runs(traces, max(WIDE_STEP, WIDE_GAP // (len(in_lines) * (span[1] - span[0]))))
        ]
        result = np.empty([*map(len, series), len(lines), len(traces), len(times)] if len(blocks) > 1 else 0, dtype)
        for number, (cube, in_lines, in_traces) in enumerate(blocks, 1):
            # The cubes of a series follow each other along the first axis.
            index = [along[n] for along, n in zip(series, cube, strict=True)]
            first = int(np.ravel_multi_index([*index, 0], self.shape[:-2])) if cube else 0
            wanted = [first + lines[in_lines], traces[in_traces], times]
            ends = [(int(along.min()), int(along.max()) + 1) for along in wanted]
            block = read(ends, progress if len(blocks) == 1 else None)
            for axis, (along, (start, end)) in enumerate(zip(wanted, ends, strict=True)):
                if not np.array_equal(along, range(start, end)):
                    block = block.take(along - start, axis)
            if len(blocks) == 1:
                return block.reshape(shape)
            result[cube][np.ix_(in_lines, in_traces)] = block
            if progress is not None:
                progress(number / len(blocks))
        return result.reshape(shape)

    def _block(self, ends: Ends, progress: Progress | None) -> NDArray[Any]:
        return with_nan(self._stored_block(ends, progress))

    def _stored_block(self, ends: Ends, progress: Progress | None) -> NDArray[Any]:
        block = self._volume.read(ends, self.dtype != np.float32, progress)
        if self.dtype != np.float32:
            block = block.astype(f"u{self.dtype.itemsize}", copy=False).view(self.dtype)
        return block


def _runs(places: NDArray[np.intp], wide_step: int) -> list[NDArray[np.intp]]:
    """Indices into `places`, in groups whose places have no gap of `wide_step`."""
    order = np.argsort(places, kind="stable")
    return [np.sort(run) for run in np.split(order, np.flatnonzero(np.diff(places[order]) >= wide_step) + 1)]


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
