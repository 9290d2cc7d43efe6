"""The bytes of one chunk of a Zarr array. Its padding, NaN and nulls never count towards the target."""

import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._arrays import samples
from ._codec import decompress, encoded
from ._errors import DamagedFileError
from ._given import MISSING

# These tags may come before the .wpk file. The first is followed by the sides of the corner that is stored.
CORNER = b"Cut\0"
# Where the file has the null `MISSING`, the chunk has NaN, or the array's fill value.
HAS_NAN = b"NaN\0"
HAS_FILL = b"Gap\0"
# With both, the file has the fill value there. A bit for each sample comes first, which is set for NaN, deflated.
HAS_BOTH = b"Two\0"
# A corner with less than one sample in so many of its chunk's is a sliver.
SLIVER = 8
SIDE = np.dtype("<u8")


def _corner(chunk: NDArray[Any], fill: Any) -> NDArray[Any]:
    """`chunk` without the fill value at the far end of each axis. Zarr does not tell a codec what is padding."""
    is_data = ~np.isnan(chunk) if np.isnan(fill) else chunk != fill
    ends = []
    for axis in range(chunk.ndim):
        has_data = is_data.any(axis=tuple(other for other in range(chunk.ndim) if other != axis))
        ends.append(1 + np.flatnonzero(has_data).max(initial=0))
    return np.asarray(chunk[tuple(map(slice, ends))])


def _bits(array: NDArray[Any], settings: dict[str, Any]) -> float:
    """The bits for each sample that give the live ones their target, and leave them at least half of that."""
    cube = samples(array.reshape(-1, *array.shape[-2:]))
    nulls = [*_native.nulls_in(cube), settings.get("null", MISSING)]
    wanted = settings["bits"] * np.count_nonzero(~np.isin(cube, nulls))
    # So large an error leaves only the headers and the places of the nulls. Layers add a few bytes to those.
    fixed = 8 * (len(encoded(array, {"max_error": 1e37, "null": settings.get("null", "auto"), "quiet": True})) + 32)
    return float(max(wanted, fixed + wanted / 2) / array.size)


def encode(chunk: NDArray[Any], fill: Any, settings: dict[str, Any]) -> bytes:
    is_lossy = settings.get("max_error") != 0
    corner = _corner(chunk, fill) if is_lossy else chunk
    tags = b"" if corner.shape == chunk.shape else CORNER + np.array(corner.shape, SIDE).tobytes()
    # Axes of one sample say nothing, and would leave a cube looking like a series.
    array = np.atleast_2d(corner.squeeze())
    has_nan = np.isnan(array).any()
    # Zeros that fill an area are mutes, which come back exactly anyway.
    has_fill = is_lossy and fill != 0 and (array == fill).any()
    if (has_nan or has_fill) and (array == MISSING).any():
        raise ValueError(f"a chunk cannot hold {MISSING} beside NaN or its fill value; replace one of them")
    if has_nan and has_fill:
        tags += HAS_BOTH + zlib.compress(np.packbits(np.isnan(array)).tobytes())
    elif has_nan or has_fill:
        tags += HAS_NAN if has_nan else HAS_FILL
    if has_nan or has_fill:
        array = np.where(np.isnan(array) | has_fill & (array == fill), MISSING, array)
    if "bits" in settings:
        settings = settings | {"bits": _bits(array, settings)}
    # An exact chunk needs no warning, and the quality of a sliver at the array's edge says nothing of the data.
    return tags + encoded(array, settings | {"quiet": not is_lossy or SLIVER * corner.size < chunk.size})


def _bits_before(data: bytes, count: int) -> tuple[NDArray[np.bool_], bytes]:
    """The `count` deflated bits that `data` starts with, and the rest of it."""
    stream = zlib.decompressobj()
    try:
        packed = stream.decompress(data, count // 8 + 2)
    except zlib.error as error:
        raise DamagedFileError(f"a chunk's places of NaN cannot be read: {error}") from error
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=count).astype(bool), stream.unused_data


def decode(data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any], fill: Any) -> NDArray[Any]:
    sides = shape
    if data.startswith(CORNER):
        end = len(CORNER) + SIDE.itemsize * len(shape)
        sides = tuple(np.frombuffer(data[len(CORNER) : end].ljust(end - len(CORNER), b"\0"), SIDE).tolist())
        data = data[end:]
    tag = data[:4]
    stands_for = {HAS_NAN: np.nan, HAS_FILL: fill, HAS_BOTH: fill}.get(tag)
    data = data if stands_for is None else data[4:]
    is_nan = None
    if tag == HAS_BOTH:
        is_nan, data = _bits_before(data, math.prod(map(min, sides, shape)))
    array = decompress(data)
    if array.size != np.prod(sides, dtype=object) or any(np.greater(sides, shape)):
        raise DamagedFileError(f"a chunk of shape {shape} holds an array of shape {array.shape}")
    if dtype.kind in "iu" and array.dtype.kind == "f":
        # A shard may hold integers that were stored with loss, and those must not wrap around.
        array = np.clip(array.round(), np.iinfo(dtype).min, np.iinfo(dtype).max)
    array = array.astype(dtype, copy=False).reshape(sides)
    if dtype.kind == "f" and stands_for is not np.nan and np.isnan(array).any():
        array[np.isnan(array)] = MISSING if stands_for is None else stands_for
    if is_nan is not None:
        array[is_nan.reshape(sides)] = np.nan
    if sides == shape:
        return array
    chunk = np.full(shape, fill, dtype)
    chunk[tuple(map(slice, sides))] = array
    return chunk
