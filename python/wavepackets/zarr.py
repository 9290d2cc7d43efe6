"""A Zarr 3 codec: `zarr.create_array(store, ..., serializer=WavepacketsCodec(snr=25), compressors=None)`."""

import asyncio
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self, cast

import numpy as np
from numpy.typing import NDArray
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from ._codec import Aim, compress, decompress
from ._errors import DamagedFileError

__all__ = ["WavepacketsCodec"]

NAME = "wavepackets"
# A chunk that has NaN starts with this tag, and holds this null in their place. Nulls come back exactly.
HAS_NAN = b"NaN\0"
NULL = np.float32(-(2.0**100))


@dataclass(frozen=True, kw_only=True)
class WavepacketsCodec(ArrayBytesCodec):
    """Stores each chunk of an array as a .wpk file, with time as the last axis.

    Give one of `snr`, `bits` and `max_error`, as for `wavepackets.compress`. It holds for each chunk by itself.
    NaN comes back where it was. An array that is not of float32 or float64 needs `max_error=0`.

    Writing part of a chunk decodes and encodes the rest again, and so adds to its error: write whole chunks.
    """

    is_fixed_size = False

    snr: float | None = None
    bits: float | None = None
    max_error: float | None = None
    effort: Literal["fast", "default", "best"] = "default"
    balance: bool = False

    def __post_init__(self) -> None:
        if [self.snr, self.bits, self.max_error].count(None) != 2:
            raise ValueError("give exactly one of snr, bits and max_error")
        # A wrong setting is refused now, and not at the first chunk that is written.
        self._to_bytes(np.zeros((64, 64, 64), np.float32))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data["configuration"])

    def to_dict(self) -> dict[str, Any]:
        return {"name": NAME, "configuration": self._settings()}

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def validate(self, *, shape: tuple[int, ...], dtype: Any, chunk_grid: Any) -> None:
        native = dtype.to_native_dtype()
        if native.kind not in "iuf":
            raise TypeError(f"wavepackets compresses real numbers, and not {native}; use another codec")
        if self.max_error != 0 and (native.kind != "f" or native.itemsize < 4):
            raise TypeError(f"rounding to {native} would miss the target; use float32, or max_error=0")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size of a chunk depends on its samples")

    def _to_bytes(self, chunk: NDArray[Any]) -> bytes:
        # Axes of one sample say nothing, and would leave a cube looking like a series.
        array = np.atleast_2d(chunk.squeeze())
        marks = np.isnan(array)
        settings = cast(Aim, self._settings())
        if not marks.any():
            return compress(array, None, **settings)
        if (array == NULL).any():
            raise ValueError(f"a chunk cannot hold both NaN and {NULL}; replace one of them")
        settings["null"] = float(NULL)
        return HAS_NAN + compress(np.where(marks, NULL, array), None, **settings)

    async def _encode_single(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        data = await asyncio.to_thread(self._to_bytes, chunk_array.as_numpy_array())
        return chunk_spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        data = chunk_bytes.to_bytes()
        array = await asyncio.to_thread(decompress, data.removeprefix(HAS_NAN))
        if array.size != np.prod(chunk_spec.shape):
            raise DamagedFileError(f"a chunk of shape {chunk_spec.shape} holds an array of shape {array.shape}")
        if data.startswith(HAS_NAN):
            array[array == NULL] = np.nan
        chunk = array.astype(chunk_spec.dtype.to_native_dtype(), copy=False).reshape(chunk_spec.shape)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(chunk)
