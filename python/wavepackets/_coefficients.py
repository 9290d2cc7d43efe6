"""The boxes of a plan, and their coefficients."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _native

Values = NDArray[np.complex64]


@dataclass(frozen=True)
class Box:
    """One box of the tiling: a band of frequencies around one direction.

    Attributes:
        id: Its number in the tiling, whichever boxes a plan leaves out.
        scale: 0 for the low-pass box, and one more for each half octave.
        band: The shortest and the longest wave vector in it, in cycles a sample.
        dip: Degrees from the time axis. The tangent is the events' slope in samples a trace.
        azimuth: Degrees from the first axis towards the second. A section's traces lie along the second.
        direction: A unit vector along the cube's axes.
        shape: Its coefficients along its own axes.
        start: Where they start among all the coefficients.
    """

    id: int
    scale: int
    band: tuple[float, float]
    dip: float
    azimuth: float
    direction: tuple[float, float, float]
    shape: tuple[int, int, int]
    start: int

    @property
    def stop(self) -> int:
        """Where its coefficients end."""
        return self.start + math.prod(self.shape)


class Coefficients:
    """The coefficients of a cube: a sequence of boxes, each a 3D view of one flat array.

    `np.asarray(c)` is that array, of complex64, and `c[i]` is box `i`. Neither is a copy, so changing them changes `c`.
    The coefficients of a batch have its axes before those.
    """

    def __init__(self, boxes: tuple[Box, ...], values: Values) -> None:
        self.boxes = boxes
        self.values = values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        values = self.values.astype(dtype or self.values.dtype, copy=bool(copy))
        if copy is False and values is not self.values:
            raise ValueError(f"the coefficients are complex64, and cannot be {values.dtype} without a copy")
        return values

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, number: int) -> Values:
        box = self.boxes[operator.index(number)]
        return self.values[..., box.start : box.stop].reshape(self.values.shape[:-1] + box.shape)

    def __setitem__(self, number: int, values: ArrayLike) -> None:
        self[number][...] = values

    def __iter__(self) -> Iterator[Values]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return f"<wavepackets.Coefficients: {self.values.size} in {len(self)} boxes>"

    def copy(self) -> "Coefficients":
        """Equal coefficients in memory of their own."""
        return Coefficients(self.boxes, self.values.copy())

    def keep_largest(self, count: int) -> None:
        """Zeroes all but the `count` largest of each cube."""
        for index in np.ndindex(self.values.shape[:-1]):
            _native.keep_largest(self.values[index], count)


@dataclass(frozen=True, eq=False, repr=False)
class SparseCoefficients:
    """A few coefficients of a cube. The others are zero.

    Attributes:
        boxes: Those of the plan.
        indices: Their places in the flat array of all coefficients, in rising order.
        values: Their values, which may be changed in place.
    """

    boxes: tuple[Box, ...]
    indices: NDArray[np.intp]
    values: Values

    def __repr__(self) -> str:
        return f"<wavepackets.SparseCoefficients: {self.values.size} of {self.boxes[-1].stop}>"

    def to_dense(self) -> Coefficients:
        """All the coefficients, zeros included."""
        dense = np.zeros(self.boxes[-1].stop, np.complex64)
        dense[self.indices] = self.values
        return Coefficients(self.boxes, dense)
