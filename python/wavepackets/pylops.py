"""The transform as a PyLops operator."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pylops import LinearOperator

from ._coefficients import Coefficients, Values
from ._errors import warn
from ._plan import Plan

__all__ = ["WavePackets"]


class WavePackets(LinearOperator):  # type: ignore[misc]
    """The wave-packet transform of a section or a cube of shape `dims`, with time as the last axis.

    The coefficients are complex, but the transform is linear only over the real numbers. The operator therefore gives
    each as two real ones, its real and its imaginary part, and every solver can use it as it is, on complex data too.

    >>> W = WavePackets(data.shape)
    >>> model, *_ = pylops.optimization.sparsity.fista(Restriction @ W.H, recorded, eps=0.1)
    >>> filled = W.H @ model

    Args:
        axes: The two or three axes to transform, with time last. The others are a batch. By default there is none.
        sampling: On the "grid", `W.H @ W` is the identity. With "rotated" boxes it is that to about 0.5%.
        dtype: The type of the results. The work is done in single precision whatever it is.
        split: If false, the coefficients stay complex, and the operator has `clinear` false. Thresholds then act on
            their magnitudes, which is a little sparser, but not every solver allows for such an operator. The imaginary
            part of a cube is then dropped.
        **settings: Any others that `wavepackets.Plan` takes.
    """

    def __init__(
        self,
        dims: Sequence[int],
        *,
        axes: Sequence[int] | None = None,
        sampling: Any = "grid",
        dtype: DTypeLike = "float32",
        split: bool = True,
        name: str = "W",
        **settings: Any,
    ) -> None:
        rank = len(dims)
        self.axes = tuple(range(rank) if axes is None else axes)
        if not all(-rank <= axis < rank for axis in self.axes) or len({a % rank for a in self.axes}) < len(self.axes):
            raise ValueError(f"axes must be different axes of an array of shape {tuple(dims)}, and are {self.axes}")
        self.plan = Plan([dims[axis] for axis in self.axes], sampling=sampling, **settings)
        self.split = split
        self._batch = tuple(side for axis, side in enumerate(dims) if not {axis, axis - rank} & set(self.axes))
        self._cube_dtype = np.dtype(dtype)
        super().__init__(
            dtype=np.dtype(dtype) if split else np.result_type(dtype, np.complex64),
            dims=tuple(dims),
            dimsd=(*self._batch, 2 * self.plan.size if split else self.plan.size),
            clinear=split,
            name=name,
        )

    def struct(self, x: NDArray[Any]) -> Coefficients:
        """The operator's numbers as complex coefficients, by box or as `.scales[scale][wedge]`.

        For real data in single precision it is a view. Complex data has twice the boxes, as in `Plan.forward`.
        """
        if self.split and np.iscomplexobj(x):
            return self.plan._of_complex(self._values(x.real), self._values(x.imag))
        return Coefficients(self.plan.boxes, self._values(x))

    def vect(self, coefficients: Coefficients | Sequence[Any]) -> NDArray[Any]:
        """The reverse of `struct`. It also takes a list of the boxes, or a list for each scale of its wedges."""
        if not isinstance(coefficients, Coefficients):
            coefficients = self._collected(coefficients)
        values = self.plan._values(coefficients)
        if values.shape[-1] == self.plan.size:
            return self._vector(values)
        if not self.split:
            raise ValueError("these are the coefficients of a complex array, which needs split=True")
        of_real, of_imaginary = map(self._vector, self.plan._parts(values))
        return np.asarray(of_real + 1j * of_imaginary)

    def inverse(self, x: NDArray[Any]) -> NDArray[Any]:
        """The array whose coefficients are nearest to `x`. On the grid that is `W.H @ x`, as a flat vector."""
        return self._back(self.plan.inverse, x)

    def _collected(self, parts: Sequence[Any]) -> Coefficients:
        by_scale = not all(isinstance(part, np.ndarray) for part in parts)
        arrays = [wedge for scale in parts for wedge in scale] if by_scale else parts
        boxes = self.plan._complex_boxes if len(arrays) > len(self.plan.boxes) else self.plan.boxes
        coefficients = Coefficients(boxes, np.empty((*self._batch, boxes[-1].stop), np.complex64))
        views: Iterator[Values] = (w for s in coefficients.scales for w in s) if by_scale else iter(coefficients)
        if len(arrays) != len(boxes):
            raise ValueError(f"expected {len(boxes)} boxes but got {len(arrays)}")
        for view, array in zip(views, arrays, strict=True):
            if np.shape(array) != view.shape:
                raise ValueError(f"expected a box of shape {view.shape} but got {np.shape(array)}; keep their order")
            view[...] = array
        return coefficients

    def _values(self, x: NDArray[Any]) -> Values:
        single = np.float32 if self.split else np.complex64
        values = np.ascontiguousarray(np.asarray(x).astype(single, casting="same_kind", copy=False))
        if values.size != self.shape[0]:
            raise ValueError(f"expected {self.shape[0]} numbers but got {values.size}")
        return values.reshape(-1).view(np.complex64).reshape(*self._batch, -1)

    def _vector(self, values: Values) -> NDArray[Any]:
        return (values.view(np.float32) if self.split else values).reshape(-1)

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        cubes = np.moveaxis(x.reshape(self.dims), self.axes, range(-len(self.axes), 0))
        return self._vector(self.plan.forward(cubes).values)

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        if not self.split and self._cube_dtype.kind == "c" and x.imag.any():
            warn(["the imaginary part of the array is dropped; to transform it too, pass split=True"])
        result = _by_parts(self._forward, x) if self.split else self._forward(x.real)
        return result.astype(np.result_type(self.dtype, x.dtype), copy=False)

    def _back(self, synthesis: Callable[[Values], NDArray[Any]], x: NDArray[Any]) -> NDArray[Any]:
        def cubes(part: NDArray[Any]) -> NDArray[Any]:
            return np.moveaxis(synthesis(self._values(part)), range(-len(self.axes), 0), self.axes).reshape(-1)

        if self.split:
            return _by_parts(cubes, x).astype(np.result_type(self.dtype, x.dtype), copy=False)
        return cubes(x).astype(np.result_type(self._cube_dtype, x.real.dtype), copy=False)

    def _rmatvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._back(self.plan.adjoint, x)


def _by_parts(matrix: Callable[[NDArray[Any]], NDArray[Any]], x: NDArray[Any]) -> NDArray[Any]:
    """A real `matrix` times a vector that may be complex."""
    return matrix(x.real) + 1j * matrix(x.imag) if np.iscomplexobj(x) else matrix(x)
