"""A Zarr 3 codec: `zarr.create_array(store, ..., serializer=WavepacketsCodec(snr=25), compressors=None)`."""

import asyncio
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self, cast

import numpy as np
from numpy.typing import NDArray
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer, cpu

from . import _chunks
from ._codec import Aim, compress
from ._errors import warn

__all__ = ["WavepacketsCodec"]

NAME = "wavepackets"
# New samples match decoded ones by chance in less than this fraction, and nulls have at most so many values.
CHANCE = 1e-3
MAX_NULLS = 4
REWRITTEN = (
    "part of a chunk was written, so the rest has been compressed twice and may miss the target; "
    "write whole chunks, or use max_error=0"
)


class _Decoded(cpu.NDBuffer):
    """A chunk that remembers how it was read. To write part of one, Zarr changes a copy of this and encodes that."""

    as_read: NDArray[Any] | None = None

    def copy(self) -> Self:
        copy = super().copy()
        copy.as_read = self.as_numpy_array()
        return copy

    def transpose(self, axes: Any) -> Self:
        turned = super().transpose(axes)
        turned.as_read = None if self.as_read is None else self.as_read.transpose(axes)
        return turned

    def keeps_decoded_samples(self, fill: Any) -> bool:
        if self.as_read is None:
            return False
        is_data = ~np.isnan(self.as_read) & (self.as_read != fill) & (self.as_read != 0)
        kept = self.as_read[is_data & (self.as_read == self.as_numpy_array())]
        return bool(kept.size > CHANCE * is_data.sum() and np.unique(kept).size > MAX_NULLS)


@dataclass(frozen=True, kw_only=True)
class WavepacketsCodec(ArrayBytesCodec):
    """Stores each chunk of an array as a .wpk file, with time as the last axis.

    Give one of `snr`, `bits` and `max_error`, as for `wavepackets.compress`. It holds for each chunk by itself.
    NaN, nulls and the fill value do not count towards it, and come back where they were.
    An array that is not of float32 or float64 needs `max_error=0`.

    Writing part of a chunk decodes and encodes the rest again, and so adds to its error. That warns.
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
        # NumPy's numbers have no form in JSON.
        for name, value in self._settings().items():
            object.__setattr__(self, name, value.item() if isinstance(value, np.generic | np.ndarray) else value)
        # A wrong setting is refused now, and not at the first chunk that is written.
        compress(np.zeros((64, 64, 64), np.float32), None, **cast(Aim, self._settings()))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data["configuration"])

    def to_dict(self) -> dict[str, Any]:
        return {"name": NAME, "configuration": self._settings()}

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def validate(self, *, shape: tuple[int, ...], dtype: Any, chunk_grid: Any) -> None:
        self._check_type(dtype.to_native_dtype())

    def _check_type(self, native: np.dtype[Any]) -> None:
        if native.kind not in "iuf":
            raise TypeError(f"wavepackets compresses real numbers, and not {native}; use another codec")
        if self.max_error != 0 and (native.kind != "f" or native.itemsize < 4):
            raise TypeError(f"rounding to {native} would miss the target; use float32, or max_error=0")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size of a chunk depends on its samples")

    async def _encode_single(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        # Within a shard, some releases of Zarr never call `validate`.
        self._check_type(chunk_spec.dtype.to_native_dtype())
        fill = chunk_spec.fill_value
        if self.max_error != 0 and isinstance(chunk_array, _Decoded) and chunk_array.keeps_decoded_samples(fill):
            warn([REWRITTEN])
        data = await asyncio.to_thread(_chunks.encode, chunk_array.as_numpy_array(), fill, self._settings())
        return chunk_spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        dtype = chunk_spec.dtype.to_native_dtype()
        chunk = await asyncio.to_thread(
            _chunks.decode, chunk_bytes.to_bytes(), chunk_spec.shape, dtype, chunk_spec.fill_value
        )
        kind = chunk_spec.prototype.nd_buffer
        return (_Decoded if kind is cpu.NDBuffer else kind).from_numpy_array(chunk)
