"""The boxes of a plan, and their coefficients."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _native

Values = NDArray[np.complex64]

ARITHMETIC = (
    np.add,
    np.subtract,
    np.multiply,
    np.divide,
    np.power,
    np.less,
    np.less_equal,
    np.greater,
    np.greater_equal,
)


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


def with_mirrors(boxes: tuple[Box, ...]) -> tuple[Box, ...]:
    """The boxes of a complex array: those of a real one, and then their mirror images at the opposite frequencies."""
    size = boxes[-1].stop

    def mirror(box: Box) -> Box:
        x, y, t = box.direction
        return replace(box, direction=(-x, -y, -t), start=size + box.start)

    return boxes + tuple(map(mirror, boxes))


def wedges_of(boxes: Sequence[Box]) -> list[list[int]]:
    """The numbers of the boxes of each scale. A section's go by slope, and a cube's by dip and azimuth."""
    lateral = [axis for axis in (0, 1) if any(abs(box.direction[axis]) > 1e-6 for box in boxes)]

    def place(number: int) -> tuple[float, ...]:
        box = boxes[number]
        is_mirror = box.direction[2] < 0
        if len(lateral) == 1:
            return is_mirror, box.direction[lateral[0]] * (1 if is_mirror else -1)
        return is_mirror, round(box.dip, 6), box.azimuth

    order = sorted(range(len(boxes)), key=place)
    return [[number for number in order if boxes[number].scale == scale] for scale in range(boxes[-1].scale + 1)]


class Scale(Sequence[Values]):
    """The wedges of one scale, as views. Assigning to one changes the coefficients. `boxes` describes them."""

    def __init__(self, coefficients: "Coefficients", numbers: list[int]) -> None:
        self._coefficients = coefficients
        self._numbers = numbers
        self.boxes = tuple(coefficients.boxes[number] for number in numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, wedge: int) -> Values: ...
    @overload
    def __getitem__(self, wedge: slice) -> "Scale": ...
    def __getitem__(self, wedge: int | slice) -> "Values | Scale":
        if isinstance(wedge, slice):
            return Scale(self._coefficients, self._numbers[wedge])
        return self._coefficients[self._numbers[wedge]]

    def __setitem__(self, wedge: int | slice, values: "ArrayLike | Sequence[ArrayLike]") -> None:
        numbers = np.atleast_1d(self._numbers[wedge])
        each: Any = values if isinstance(wedge, slice) and isinstance(values, Sequence) else [values] * len(numbers)
        if len(each) != len(numbers):
            raise ValueError(f"expected {len(numbers)} wedges but got {len(each)}")
        for number, own in zip(numbers, each, strict=True):
            self._coefficients[number][...] = own

    def __repr__(self) -> str:
        return f"<wavepackets.Scale: {len(self)} wedges>"


Operator = Callable[["Coefficients", Any], "Coefficients"]


def _operators(function: np.ufunc) -> tuple[Operator, Operator, Operator]:
    """`function` as an operator, as its reflection, and in place. An array is left to NumPy, which gives a flat one."""

    def plain(own: "Coefficients", other: Any) -> "Coefficients":
        return own._like(function(own.values, own._operand(other)))

    def reflected(own: "Coefficients", other: Any) -> "Coefficients":
        return own._like(function(own._operand(other), own.values))

    def in_place(own: "Coefficients", other: Any) -> "Coefficients":
        function(own.values, own._operand(other), out=own.values)
        return own

    def for_numbers(operate: Operator) -> Operator:
        return lambda own, other: operate(own, other) if isinstance(other, Coefficients | Number) else NotImplemented

    return for_numbers(plain), for_numbers(reflected), for_numbers(in_place)


class Coefficients:
    """The coefficients of a cube: a sequence of boxes, each a 3D view of one flat array.

    `np.asarray(c)` is that array, of complex64, and `c[i]` is box `i`. Neither is a copy, so changing them changes `c`.
    Nor is `c.scales[scale][wedge]`. The coefficients of a batch have its axes before those.

    Arithmetic, `abs`, `<` and `== 0` act on each number and keep the boxes, as in `c * (abs(c) > threshold)`. NumPy's
    own functions give flat arrays, and so does arithmetic with an array. Compare two sets with `np.array_equal`.
    """

    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, __isub__ = _operators(np.subtract)
    __mul__, __rmul__, __imul__ = _operators(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __pow__, __rpow__, __ipow__ = _operators(np.power)
    __lt__, __gt__, _ = _operators(np.less)
    __le__, __ge__, _ = _operators(np.less_equal)
    __and__, __rand__, __iand__ = _operators(np.bitwise_and)
    __or__, __ror__, __ior__ = _operators(np.bitwise_or)
    del _
    __hash__ = object.__hash__

    def __eq__(self, other: Any) -> Any:
        return self._like(self.values == other) if isinstance(other, Number) else NotImplemented

    def __ne__(self, other: Any) -> Any:
        return self._like(self.values != other) if isinstance(other, Number) else NotImplemented

    def __init__(self, boxes: tuple[Box, ...], values: Values) -> None:
        self.boxes = boxes
        self.values = values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        values = self.values.astype(dtype or self.values.dtype, copy=bool(copy))
        if copy is False and values is not self.values:
            raise ValueError(f"the coefficients are complex64, and cannot be {values.dtype} without a copy")
        return values

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # A number of NumPy's on the left of an operator arrives here.
        if function in ARITHMETIC and method == "__call__" and not options and not isinstance(inputs[0], Coefficients):
            if isinstance(inputs[0], np.generic | np.ndarray) and inputs[0].ndim == 0:
                return self._like(function(self._operand(inputs[0]), self.values))

        def plain(operand: Any) -> Any:
            return operand.values if isinstance(operand, Coefficients) else operand

        options = {name: tuple(map(plain, value)) if name == "out" else plain(value) for name, value in options.items()}
        return getattr(function, method)(*map(plain, inputs), **options)

    def __neg__(self) -> Self:
        return self._like(-self.values)

    def __invert__(self) -> Self:
        return self._like(np.invert(self.values))

    def __bool__(self) -> bool:
        # A comparison is no more true or false than an array's is.
        return bool(self.values) if self.values.dtype == bool else True

    def __abs__(self) -> Self:
        return self._like(abs(self.values))

    def _like(self, values: NDArray[Any]) -> Self:
        return type(self)(self.boxes, values)

    def _operand(self, other: Any) -> Any:
        if not isinstance(other, Coefficients):
            # A number of Python's own does not double the precision.
            return np.asarray(other).item()
        if other.boxes != self.boxes:
            raise ValueError("these coefficients belong to different plans; combine those of one plan")
        return other.values

    def _flags(self, given: Any) -> NDArray[np.bool_]:
        flags = np.asarray(self._operand(given) if isinstance(given, Coefficients) else given)
        if flags.dtype != bool:
            raise TypeError("an index is the number of one box, or a flag for each coefficient")
        return flags

    @property
    def scales(self) -> tuple[Scale, ...]:
        """The boxes by scale, from the lowest frequencies up, and within a scale by direction."""
        return tuple(Scale(self, numbers) for numbers in wedges_of(self.boxes))

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, number: Any) -> Values:
        if isinstance(number, Coefficients) or np.ndim(number):
            return np.asarray(self.values[self._flags(number)])
        box = self.boxes[operator.index(number)]
        return self.values[..., box.start : box.stop].reshape(self.values.shape[:-1] + box.shape)

    def __setitem__(self, number: Any, values: ArrayLike) -> None:
        if isinstance(number, Coefficients) or np.ndim(number):
            self.values[self._flags(number)] = values
        else:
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
