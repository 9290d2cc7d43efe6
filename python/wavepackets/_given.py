"""The array that a job is given. What is missing in it becomes one null, and the result takes its form."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import Samples, computed, real
from ._labels import in_order, is_labelled, labelled_like, sampling_of, sorted_like
from ._options import Path

# Every job takes this value for a null, beside any others.
MISSING = np.float32(_native.MISSING)
# A file is searched for it in pieces of this many bytes.
PIECE = 1 << 22


class Given:
    """An array of any kind, as a plain `array` that has time last and `MISSING` for NaN and for masked samples."""

    def __init__(self, given: Any, *, keeps_nan: bool = False) -> None:
        self._dims = given.dims if is_labelled(given) else None
        self._labelled = in_order(given) if self._dims else None
        data = computed(given if self._labelled is None else self._labelled.data)
        self._masked = data if np.ma.isMaskedArray(data) else None
        self.array = real(np.ma.getdata(data))
        is_missing = np.ma.getmask(data)
        if not keeps_nan and self.array.size and np.isnan(self.array.min()):
            is_missing = is_missing | np.isnan(self.array)
        self.has_missing = bool(is_missing.any())
        if self.has_missing:
            self.array = np.where(is_missing, MISSING, _wide_enough(self.array, is_missing))

    def options(self) -> dict[str, object]:
        """What its labels say of the samples."""
        return {} if self._labelled is None else sampling_of(self._labelled)

    def along_traces(self, values: Any) -> Any:
        """Something with an axis for each of the given array's axes but time, in the order of those of `array`."""
        if self._labelled is None or self._dims is None:
            return values
        lateral = self._labelled.dims[:-1]
        if is_labelled(values):
            return sorted_like(values, self._labelled.indexes).transpose(*lateral).values
        return np.transpose(values) if self.is_turned() else values

    def is_turned(self) -> bool:
        """Whether the last two axes before time have changed places."""
        if self._labelled is None or self._dims is None or len(self._dims) < 3:
            return False
        first, second = self._labelled.dims[-3:-1]
        return bool(self._dims.index(first) > self._dims.index(second))

    def restore(self, result: Samples) -> Any:
        """A job's `result`, with what is still missing as it was given, and with the labels."""
        still_missing = result == MISSING if self.has_missing else np.zeros(result.shape, bool)
        if self.has_missing:
            result[still_missing] = np.nan
        if self._masked is not None:
            if result.shape == self._masked.shape:
                still_missing &= np.ma.getmaskarray(self._masked)
                with np.errstate(over="ignore"):
                    result[still_missing] = self._masked.data[still_missing]
            result = np.ma.array(result, mask=still_missing, fill_value=self._masked.fill_value)
        if self._labelled is None or self._dims is None:
            return result
        return labelled_like(self._labelled, result).transpose(*self._dims)


def _wide_enough(array: NDArray[Any], is_missing: ArrayLike) -> NDArray[Any]:
    """`array` in a type that holds both its own numbers and `MISSING`."""
    wide = array.astype(np.result_type(array.dtype, np.float32), copy=False)
    if array.dtype.kind in "iu" and (abs(wide) >= 2**53)[np.logical_not(is_missing)].any():
        raise OverflowError("a mask needs floats, which would round these integers; fill the masked samples")
    return wide


def with_nan(array: NDArray[Any]) -> NDArray[Any]:
    """`array`, in which `MISSING` has become NaN."""
    if array.dtype.kind == "f" and array.size and not array.min() > MISSING:
        array[array == MISSING] = np.nan
    return array


def put_nan(target: Path | None) -> None:
    """Does the same to the file `target`, if it is NumPy's. Other kinds of file have no place for NaN."""
    if target is None or not os.fspath(target).lower().endswith(".npy"):
        return
    stored = np.load(target, mmap_mode="r")
    with open(target, "r+b") as file:
        file.seek(stored.offset)
        while piece := bytearray(file.read(PIECE)):
            if np.isnan(with_nan(np.frombuffer(piece, stored.dtype))).any():
                file.seek(-len(piece), os.SEEK_CUR)
                file.write(piece)
