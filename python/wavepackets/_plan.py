"""The transform."""

import math
import operator
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import Samples, as_cube, computed, per_axis, real, samples, single
from ._coefficients import Box, Coefficients, SparseCoefficients, Values, with_mirrors
from ._options import Progress, Resources, checked
from ._recycling import Recycler


def _boxes_of(plan: _native.Plan) -> tuple[Box, ...]:
    return tuple(Box(*(tuple(field) if isinstance(field, list) else field for field in box)) for box in plan.boxes())  # type: ignore[arg-type]


def _chosen_ids(choice: Callable[[Box], bool] | Iterable[int], boxes: tuple[Box, ...]) -> set[int]:
    entries = [bool(choice(box)) for box in boxes] if callable(choice) else list(choice)
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != len(boxes):
            raise ValueError(f"boxes has {len(entries)} flags, and the whole plan has {len(boxes)} boxes")
        return {box.id for box, is_chosen in zip(boxes, entries, strict=True) if is_chosen}
    ids = set(map(operator.index, entries))
    if unknown := ids - {box.id for box in boxes}:
        raise ValueError(f"there is no box with the id {min(unknown)}; the ids go from 0 to {len(boxes) - 1}")
    return ids


class Plan:
    """The wave-packet transform of sections or cubes of one shape, with time as the last axis.

    The squared magnitudes of the coefficients sum to the cube's energy. The transform takes real cubes to complex
    coefficients, and is linear over the real numbers only. Threads can share a plan, and it can be pickled.

    Any axes before the plan's own are a batch, which `forward` and `adjoint` take much quicker than a loop would.
    They take complex arrays too. Those have twice the boxes, since their negative frequencies hold something new.

    Args:
        shape: That of the arrays, 2D or 3D.
        sampling: "rotated" lines the coefficients up with their packets, and nothing wraps around. "grid" is faster
            and smaller, and its adjoint is its inverse.
        boxes: The boxes to compute, as a test of a `Box`, as their ids, or as a flag for each. By default all are.
        scales: The number of scales, each half an octave. By default it follows from the shape.
        angular_resolution: Multiplies the number of dips and azimuths, from 0.25 to 4.
        tolerance: The relative error of rotated boxes against exact Fourier sums.
        **resources: `backend`, `adapter` and `memory`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        sampling: Literal["rotated", "grid"] = "rotated",
        boxes: Callable[[Box], bool] | Iterable[int] | None = None,
        scales: int | None = None,
        angular_resolution: float = 1.0,
        tolerance: float = 1e-3,
        **resources: Unpack[Resources],
    ) -> None:
        self.shape = tuple(operator.index(side) for side in shape)
        self._resources = checked(resources, Resources)
        sides = per_axis(self.shape, 1, "the shape")
        if min(sides) < 1:
            raise ValueError(f"every axis needs at least one sample, and the shape is {self.shape}")
        settings: dict[str, object] = {
            "sampling": sampling,
            "scales": scales,
            "angular_resolution": angular_resolution,
            "tolerance": tolerance,
        }
        if boxes is not None:
            settings["boxes"] = _chosen_ids(boxes, _boxes_of(_native.Plan(sides, settings | {"backend": "cpu"})))
        self._adopt(_native.Plan(sides, settings | self._resources))

    def _adopt(self, plan: _native.Plan) -> None:
        # Each process has its own, since a forked child can use neither its parent's GPU nor its locks.
        self._plans = {os.getpid(): plan}
        self._recipe = plan.to_bytes()
        self._recycler = Recycler()
        self.boxes = _boxes_of(plan)

    @property
    def _plan(self) -> _native.Plan:
        if os.getpid() not in self._plans:
            self._plans[os.getpid()] = _native.Plan.from_bytes(self._recipe, self._resources)
        return self._plans[os.getpid()]

    @cached_property
    def _complex_boxes(self) -> tuple[Box, ...]:
        return with_mirrors(self.boxes)

    def __getstate__(self) -> tuple[tuple[int, ...], bytes, dict[str, object]]:
        return self.shape, self._recipe, self._resources

    def __setstate__(self, state: tuple[tuple[int, ...], bytes, dict[str, object]]) -> None:
        self.shape, recipe, self._resources = state
        self._adopt(_native.Plan.from_bytes(recipe, self._resources))

    def __repr__(self) -> str:
        return f"<wavepackets.Plan: shape {self.shape}, {len(self.boxes)} {self.sampling} boxes, on {self.backend}>"

    @property
    def sampling(self) -> str:
        """Either "rotated" or "grid"."""
        return self._plan.sampling()

    @property
    def backend(self) -> str:
        """What the plan runs on."""
        return self._plan.backend()

    @property
    def size(self) -> int:
        """The number of complex coefficients."""
        return self.boxes[-1].stop

    @property
    def redundancy(self) -> float:
        """Real numbers in the coefficients for each sample."""
        return 2 * self.size / math.prod(self.shape)

    def zeros(self) -> Coefficients:
        """Coefficients that are all zero."""
        return Coefficients(self.boxes, np.zeros(self.size, np.complex64))

    def forward(
        self, cube: ArrayLike, *, out: Coefficients | Values | None = None, progress: Progress | None = None
    ) -> Coefficients:
        """Decomposes `cube` into wave packets. Using `out` again saves the time that new memory takes."""
        cube = computed(cube)
        if np.iscomplexobj(cube):
            both = np.asanyarray(cube)
            of_real, of_imaginary = (self.forward(part, progress=progress).values for part in (both.real, both.imag))
            return self._of_complex(of_real, of_imaginary, None if out is None else np.asarray(out))
        array = single(real(cube))
        batch = array.shape[: -len(self.shape)]
        self._check_shape(array, batch)
        if isinstance(out, Coefficients):
            self._check_owner(out)
            out = out.values
        if out is None and self._resources.get("memory") is None:
            out = self._recycler.empty((*batch, self.size))
        values = _output(out, (*batch, self.size), np.complex64)
        self._plan.forward(self._cubes(array), values.reshape(-1), progress)
        return Coefficients(self.boxes, values)

    def adjoint(
        self, coefficients: Coefficients | ArrayLike, *, out: Samples | None = None, progress: Progress | None = None
    ) -> Samples:
        """Sums the packets. On the grid this is the inverse.

        For rotated boxes it is that to about 0.5%, or to a few percent on thin cubes.
        """
        values = self._values(coefficients)
        if values.shape[-1] != self.size:
            return self._complex(lambda part: self.adjoint(part, progress=progress), values, out)
        cube = _output(out, values.shape[:-1] + self.shape, np.float32)
        self._plan.adjoint(values.reshape(-1), self._cubes(cube), progress)
        return cube

    def largest(self, cube: ArrayLike, count: int, *, progress: Progress | None = None) -> SparseCoefficients:
        """The coefficients that `forward` and `keep_largest` would leave, found without holding the others."""
        return SparseCoefficients(self.boxes, *self._plan.largest(self._cube(cube), count, progress))

    def synthesise(self, sparse: SparseCoefficients, *, progress: Progress | None = None) -> Samples:
        """The `adjoint` of sparse coefficients. It works only on the boxes that hold some."""
        if not isinstance(sparse, SparseCoefficients):
            raise TypeError(f"expected what `largest` returns but got {type(sparse).__name__}; use `adjoint` for that")
        self._check_owner(sparse)
        indices = np.asarray(sparse.indices).astype(np.intp, casting="same_kind")
        values = np.array(sparse.values, np.complex64)
        if indices.ndim != 1 or indices.shape != values.shape:
            raise ValueError(f"expected one index for each value but got shapes {indices.shape} and {values.shape}")
        return self._plan.synthesise(indices, values, progress).reshape(self.shape)

    def inverse(
        self, coefficients: Coefficients | ArrayLike, *, tolerance: float = 3e-6, progress: Progress | None = None
    ) -> Samples:
        """The cube whose coefficients are nearest to these. For rotated boxes it costs about seven transforms."""
        values = self._values(coefficients)
        if values.shape[-1] != self.size:
            return self._complex(lambda part: self.inverse(part, tolerance=tolerance, progress=progress), values)
        if values.ndim == 1:
            return self._plan.inverse(values, tolerance, progress).reshape(self.shape)
        cubes = np.empty(values.shape[:-1] + self.shape, np.float32)
        for index in np.ndindex(values.shape[:-1]):
            cubes[index] = self.inverse(values[index], tolerance=tolerance, progress=progress)
        return cubes

    def fit(self, cube: ArrayLike, count: int, *, rounds: int = 24, progress: Progress | None = None) -> Coefficients:
        """At most `count` coefficients, whose adjoint is nearer to `cube` than that of the largest ones."""
        coefficients = self.zeros()
        self._plan.fit(self._cube(cube), count, rounds, coefficients.values, progress)
        return coefficients

    def boxes_holding(self, cube: ArrayLike, share: float) -> list[int]:
        """The ids of few boxes that hold this `share` of the energy of `cube`, for another plan's `boxes`."""
        return self._plan.boxes_holding(self._cube(cube), share)

    def position(self, number: int, index: Sequence[int]) -> tuple[float, ...]:
        """The centre of the packet of coefficient `index` of box `number`, in samples along the array's axes."""
        centre = self._plan.position(number, index)
        if centre is None:
            raise IndexError(f"there is no box {number}; the plan has {len(self.boxes)}")
        return tuple(centre[-len(self.shape) :])

    def release(self) -> None:
        """Frees the working memory that is kept between calls. The next call makes it again."""
        self._recycler.clear()
        self._plan.release()

    def _of_complex(self, of_real: Values, of_imaginary: Values, out: Values | None = None) -> Coefficients:
        """A complex array's coefficients from those of its parts. A mirror image's packets are the conjugate ones."""
        values = _output(out, (*of_real.shape[:-1], 2 * self.size), np.complex64)
        values[..., : self.size] = (of_real + 1j * of_imaginary) / math.sqrt(2)
        values[..., self.size :] = (of_real.conj() + 1j * of_imaginary.conj()) / math.sqrt(2)
        return Coefficients(self._complex_boxes, values)

    def _parts(self, values: Values) -> tuple[Values, Values]:
        """The reverse of `_of_complex`."""
        own, mirrored = values[..., : self.size], values[..., self.size :].conj()
        return (own + mirrored) / math.sqrt(2), (own - mirrored) / (1j * math.sqrt(2))

    def _complex(self, synthesis: Callable[[Values], Samples], values: Values, out: Any = None) -> NDArray[Any]:
        cube = _output(out, values.shape[:-1] + self.shape, np.complex64)
        cube.real, cube.imag = map(synthesis, self._parts(values))
        return cube

    def _check_shape(self, array: Samples, batch: tuple[int, ...] = ()) -> None:
        if array.shape != batch + self.shape:
            raise ValueError(f"the plan is for shape {self.shape} but the array has {array.shape}; make them agree")

    def _cube(self, cube: ArrayLike) -> Samples:
        array = samples(cube)
        self._check_shape(array)
        return as_cube(array)

    def _cubes(self, array: Samples) -> Samples:
        """One cube or a batch, with one axis before those of a cube."""
        return array.reshape(-1, *per_axis(self.shape, 1, "the shape"))

    def _check_owner(self, coefficients: Coefficients | SparseCoefficients) -> None:
        if coefficients.boxes != self.boxes and coefficients.boxes != self._complex_boxes:
            raise ValueError("these coefficients belong to another plan; use the plan that made them")

    def _values(self, coefficients: Coefficients | ArrayLike) -> Values:
        if isinstance(coefficients, SparseCoefficients):
            raise TypeError("these coefficients are sparse; use `synthesise`, or `to_dense` first")
        if isinstance(coefficients, Coefficients):
            self._check_owner(coefficients)
        values = np.asarray(coefficients)
        # Two real numbers for each coefficient, as PyLops has them, are not those of a complex array.
        is_of_complex = values.shape[-1:] == (2 * self.size,) and np.iscomplexobj(values)
        if values.shape[-1:] != (self.size,) and not is_of_complex:
            raise ValueError(f"expected {self.size} coefficients along the last axis but got shape {values.shape}")
        return np.require(values, np.complex64, ["ALIGNED", "C_CONTIGUOUS"])


def _output(out: NDArray[Any] | None, shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
    if out is None:
        return np.empty(shape, dtype)
    if not isinstance(out, np.ndarray) or out.dtype != dtype or out.shape != shape or not out.flags.carray:
        raise ValueError(f"out must be a writable array of {np.dtype(dtype)} in C order, with shape {shape}")
    return out
