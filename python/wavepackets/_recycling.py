"""Arrays whose memory is used again once they are dropped. Fresh pages take a quarter of a transform's time."""

import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The allocator itself recycles less than this, and more is too much to keep unasked.
RECYCLED_BYTES = range(1 << 22, 1 << 30)


class _Loan:
    """Lends out the memory of an array. Every view of the borrower keeps this alive."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array = array
        self.__array_interface__ = array.__array_interface__


class Recycler:
    """Makes arrays, and keeps the memory of the last one that was dropped."""

    def __init__(self) -> None:
        self._spare: list[NDArray[Any]] = []

    def empty(self, shape: tuple[int, ...]) -> NDArray[np.complex64]:
        try:
            array = self._spare.pop()
        except IndexError:
            array = None
        if array is None or array.shape != shape:
            array = np.empty(shape, np.complex64)
        if array.nbytes not in RECYCLED_BYTES:
            return array
        loan = _Loan(array)
        weakref.finalize(loan, _give_back, weakref.ref(self), array)
        return np.asarray(loan)

    def clear(self) -> None:
        self._spare.clear()


def _give_back(recycler: "weakref.ref[Recycler]", array: NDArray[Any]) -> None:
    if alive := recycler():
        alive._spare[:] = [array]
