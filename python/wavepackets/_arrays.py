"""Users' arrays, as the compiled half takes them."""

import io
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Samples = NDArray[np.float32]
# The name of a file in memory, and the pieces that make it.
InMemory = tuple[str, list[NDArray[np.uint8]]]

T = TypeVar("T")


def computed(given: Any) -> Any:
    """A Dask array in memory, with the mask that NumPy would drop. Anything else stays as it is."""
    return given.compute() if hasattr(given, "__dask_graph__") else given


def real(given: ArrayLike) -> NDArray[Any]:
    """`given` as an array of real numbers, with no copy."""
    given = computed(given)
    if np.ma.is_masked(given):
        raise TypeError("the array's mask would be ignored; interpolate the masked samples, or fill them with zeros")
    array = np.asarray(given)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected an array of real numbers but got one of {array.dtype}")
    return array


def samples(given: ArrayLike) -> Samples:
    """A section or a cube as float32. If it is that already, in any order and with any strides, it is not copied."""
    array = real(given)
    if array.ndim not in (2, 3):
        raise ValueError(f"expected a 2D section or a 3D cube but got shape {array.shape}; time is the last axis")
    return single(array)


def single(array: NDArray[Any]) -> Samples:
    """A real array as float32."""
    try:
        with np.errstate(over="raise", under="ignore"):
            return np.require(array, np.float32, ["ALIGNED"])
    except FloatingPointError:
        raise OverflowError("some samples would overflow float32; scale the data down") from None


def as_cube(array: NDArray[Any]) -> NDArray[Any]:
    """A view in which a section has a first axis of 1."""
    return array[np.newaxis] if array.ndim == 2 else array


def per_axis(entries: Sequence[T], first: T, name: str) -> list[T]:
    """An entry for each axis of a section or a cube, as a cube's."""
    if len(entries) not in (2, 3):
        raise ValueError(f"{name} needs an entry for each axis of a section or a cube, and has {len(entries)}")
    return [first, *entries][-3:]


def as_npy(given: ArrayLike) -> InMemory:
    """An array as a .npy file, which keeps its type."""
    array = np.ascontiguousarray(real(given))
    if array.dtype.itemsize > 8:
        raise TypeError(f"{array.dtype} has no format in a file; convert the array to float64")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    return "array.npy", [np.frombuffer(header.getvalue(), np.uint8), array.reshape(-1).view(np.uint8)]
