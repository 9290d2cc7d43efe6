"""The transform as a PyLops operator."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pylops import LinearOperator

from ._coefficients import Coefficients
from ._plan import Plan

__all__ = ["WavePackets"]


class WavePackets(LinearOperator):  # type: ignore[misc]
    """The wave-packet transform of a section or a cube of shape `dims`, with time as the last axis.

    The coefficients are complex, but the transform is linear only over the real numbers. The operator therefore gives
    each as two real ones, its real and its imaginary part, and every solver can use it as it is.

    >>> W = WavePackets(data.shape)
    >>> model, *_ = pylops.optimization.sparsity.fista(Restriction @ W.H, recorded, eps=0.1)
    >>> filled = W.H @ model

    Args:
        sampling: On the "grid", `W.H @ W` is the identity. With "rotated" boxes it is that to about 0.5%.
        dtype: The type of the results. The work is done in single precision whatever it is.
        split: If false, the coefficients stay complex, and the operator has `clinear` false. Thresholds then act on
            their magnitudes, which is a little sparser, but not every solver allows for such an operator. Cubes then
            come back as complex arrays with no imaginary part, and that of an input is dropped.
        **settings: Any others that `wavepackets.Plan` takes.
    """

    def __init__(
        self,
        dims: Sequence[int],
        *,
        sampling: Any = "grid",
        dtype: DTypeLike = "float32",
        split: bool = True,
        name: str = "W",
        **settings: Any,
    ) -> None:
        self.plan = Plan(dims, sampling=sampling, **settings)
        self.split = split
        super().__init__(
            dtype=np.dtype(dtype) if split else np.result_type(dtype, np.complex64),
            dims=self.plan.shape,
            dimsd=(2 * self.plan.size if split else self.plan.size,),
            clinear=split,
            name=name,
        )

    def struct(self, x: NDArray[Any]) -> Coefficients:
        """The operator's numbers as complex coefficients, box by box. In single precision it is a view."""
        single = np.float32 if self.split else np.complex64
        values = np.ascontiguousarray(np.asarray(x).astype(single, casting="same_kind", copy=False))
        if values.size != self.shape[0]:
            raise ValueError(f"expected {self.shape[0]} numbers but got {values.size}")
        return Coefficients(self.plan.boxes, values.reshape(-1).view(np.complex64))

    def vect(self, coefficients: Coefficients) -> NDArray[Any]:
        """The reverse of `struct`."""
        return coefficients.values.view(np.float32) if self.split else coefficients.values

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return self.vect(self.plan.forward(x.reshape(self.plan.shape)))

    def _adjoint_of(self, x: NDArray[Any]) -> NDArray[Any]:
        return self.plan.adjoint(self.struct(x)).reshape(-1)

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        result = _by_parts(self._forward, x) if self.split else self._forward(x.real)
        return result.astype(np.result_type(self.dtype, x.dtype), copy=False)

    def _rmatvec(self, x: NDArray[Any]) -> NDArray[Any]:
        result = _by_parts(self._adjoint_of, x) if self.split else self._adjoint_of(x)
        return result.astype(np.result_type(self.dtype, x.dtype), copy=False)


def _by_parts(matrix: Callable[[NDArray[Any]], NDArray[Any]], x: NDArray[Any]) -> NDArray[Any]:
    """A real `matrix` times a vector that may be complex."""
    return matrix(x.real) + 1j * matrix(x.imag) if np.iscomplexobj(x) else matrix(x)
