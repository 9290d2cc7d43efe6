"""Denoising, interpolation and filtering."""

import os
import tempfile
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, Unpack, cast, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import Samples, as_cube, real, samples
from ._given import MISSING, Given, with_nan
from ._options import ArrayOptions, FileOptions, Path, Summary, checked
from ._sources import Input, Source, array_of, refuse_file, second_file, summary

Range = tuple[float, float]
Norm = Literal["l1", "l2"]


class Mute(NamedTuple):
    """What lies in all of these ranges, which denoising removes whole, with a short taper outside them.

    Attributes:
        frequency: In cycles a sample: hertz times the sample interval.
        dip: In degrees from 0 to 90. The tangent is the slope in samples a trace.
        azimuth: In degrees. A range may pass through 0, as (350, 10) does.
        velocity: In metres a second. It needs a file, for the distances and the sample interval.
    """

    frequency: Range | None = None
    dip: Range | None = None
    azimuth: Range | None = None
    velocity: Range | None = None


def filling(missing: ArrayLike | None, rounds: int, factor: int | Sequence[int]) -> dict[str, object]:
    """The settings of interpolation."""
    mask = None if missing is None else np.atleast_2d(real(missing) != 0)
    if mask is not None and mask.ndim > 2:
        raise ValueError(f"missing needs an entry for each trace, and none for time, but has shape {mask.shape}")
    return {"missing": mask, "rounds": rounds, "factor": factor if np.ndim(factor) else (factor, factor)}


@overload
def denoise(
    source: ArrayLike,
    target: None = None,
    *,
    strength: float = ...,
    mutes: Iterable[Mute] = ...,
    **options: Unpack[ArrayOptions],
) -> Samples: ...
@overload
def denoise(
    source: Source,
    target: Path,
    *,
    strength: float = ...,
    mutes: Iterable[Mute] = ...,
    removed: Path | None = ...,
    **options: Unpack[FileOptions],
) -> Summary: ...
def denoise(
    source: Source,
    target: Path | None = None,
    *,
    strength: float = 1.0,
    mutes: Iterable[Mute] = (),
    removed: Path | None = None,
    **options: Unpack[FileOptions],
) -> Samples | Summary:
    """Removes random and erratic noise, without being told its level. Returns an array, or writes the file `target`.

    Dead traces, mutes, nulls, NaN and masked samples enter no estimate, and stay as they are.

    Args:
        strength: Multiplies the estimated amplitude of the noise: 2 removes more, and 0 only the `mutes`.
        mutes: Bands and fans to remove whole, which takes out coherent noise.
        removed: A file for what was taken out.
    """
    settings: dict[str, object] = {"strength": strength, "mutes": list(mutes), "removed": removed}
    if target is not None:
        return Input(source, options).run("denoise", target, settings)
    if removed is not None:
        raise TypeError("removed applies only to a job that writes a file; subtract the result from the array")
    given = array_of(source)
    result = _native.denoise(as_cube(samples(given.array)), checked(options, ArrayOptions) | settings)
    return cast(Samples, given.restore(result.reshape(given.array.shape)))


@overload
def interpolate(
    source: ArrayLike,
    target: None = None,
    *,
    missing: ArrayLike | None = ...,
    rounds: int = ...,
    factor: int | Sequence[int] = ...,
    **options: Unpack[ArrayOptions],
) -> Samples: ...
@overload
def interpolate(
    source: Source,
    target: Path,
    *,
    missing: ArrayLike | None = ...,
    rounds: int = ...,
    factor: int | Sequence[int] = ...,
    **options: Unpack[FileOptions],
) -> Summary: ...
def interpolate(
    source: Source,
    target: Path | None = None,
    *,
    missing: ArrayLike | None = None,
    rounds: int = 20,
    factor: int | Sequence[int] = 1,
    **options: Unpack[FileOptions],
) -> Samples | Summary:
    """Fills missing traces from the recorded ones, which stay as they are. Returns an array, or writes `target`.

    Args:
        missing: True for each trace to fill. By default those that are all zero, or all `null`, are filled within the
            outline of the others. So are, in any case, those that are all NaN or masked, and a file's dead and
            absent ones.
        rounds: Wide holes gain from more.
        factor: Makes the grid this many times as fine, along both of the first two axes or along each.
    """
    if target is not None:
        read = Input(source, options)
        if read.given is None:
            return read.run("interpolate", target, filling(missing, rounds, factor))
        return read.run("interpolate", target, _filling_of(read.given, missing, rounds, factor, options.get("null")))
    given = array_of(source)
    cube = as_cube(samples(given.array))
    settings = checked(options, ArrayOptions) | _filling_of(given, missing, rounds, factor, options.get("null"))
    filled = _native.interpolate(cube, settings)
    return cast(Samples, given.restore(filled[0] if given.array.ndim == 2 else filled))


def _filling_of(given: Given, missing: ArrayLike | None, rounds: int, factor: Any, null: object) -> dict[str, object]:
    """The settings for an array, in which traces that have no data at all are gaps too."""
    mask = None if missing is None else given.along_traces(missing)
    settings = filling(mask, rounds, factor[::-1] if np.ndim(factor) and given.is_turned() else factor)
    nulls = [MISSING] if given.has_missing else []
    if missing is None and null not in (None, "auto", "none"):
        nulls.append(np.float32(cast(float, null)))
    if not nulls or given.array.ndim not in (2, 3):
        return settings
    cube = as_cube(samples(given.array))
    is_null = np.isin(cube, nulls)
    gaps = _native.gaps(~(is_null | (cube == 0)).all(axis=-1))
    if missing is None:
        return settings | {"missing": gaps}
    named = cast(NDArray[np.bool_], settings["missing"])
    # A mask of the wrong shape is refused by the job.
    return settings | {"missing": named | gaps & is_null.all(axis=-1)} if named.shape == gaps.shape else settings


@overload
def fk(
    source: ArrayLike,
    target: None = None,
    *,
    max_dip: float | None = ...,
    min_velocity: float | None = ...,
    taper: float = ...,
    **options: Unpack[FileOptions],
) -> Samples: ...
@overload
def fk(
    source: Source,
    target: Path,
    *,
    max_dip: float | None = ...,
    min_velocity: float | None = ...,
    taper: float = ...,
    **options: Unpack[FileOptions],
) -> Summary: ...
def fk(
    source: Source,
    target: Path | None = None,
    *,
    max_dip: float | None = None,
    min_velocity: float | None = None,
    taper: float = 0.25,
    **options: Unpack[FileOptions],
) -> Samples | Summary:
    """Removes steep events by their dip in the Fourier domain. Returns an array, or writes the file `target`.

    Args:
        max_dip: The steepest dip to keep, in samples a trace.
        min_velocity: The lowest apparent velocity to keep, in metres a second. An array needs `sample_interval` and
            `trace_spacing` for it.
        taper: The gain falls to zero between the limit and `1 + taper` times it.
    """
    settings = {"max_dip": max_dip, "min_velocity": min_velocity, "taper": taper}
    if target is not None:
        return Input(source, options).run("fk", target, settings)
    refuse_file(source)
    read = Input(source, options)
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "result.npy")
        _native.run_file("fk", read.file, path, read.settings | settings)
        return cast(Samples, np.load(path) if read.given is None else read.given.restore(np.load(path)))


class Fitting(FileOptions, total=False):
    """The options of regularization."""

    model_norm: Norm
    data_norm: Norm
    reweightings: int
    iterations: int
    spacing: Sequence[float] | None
    azimuth: float | None


def _positions(given: Any, name: str) -> NDArray[np.float64]:
    array = np.require(real(given), np.float64, ["ALIGNED"])
    if array.ndim != 2 or array.shape[1] != 4:
        raise ValueError(
            f"{name} needs a row of midpoint x, y and offset x, y for each trace, but has shape {array.shape}"
        )
    return array


@overload
def regularize(
    source: Source, target: Path, /, *, template: Source | None = ..., **options: Unpack[Fitting]
) -> Summary: ...
@overload
def regularize(
    traces: ArrayLike, positions: ArrayLike, targets: ArrayLike, /, **options: Unpack[Fitting]
) -> Samples: ...
def regularize(
    source: Source,
    second: ArrayLike | Path,
    targets: ArrayLike | None = None,
    /,
    *,
    template: Source | None = None,
    **options: Unpack[Fitting],
) -> Samples | Summary:
    """Predicts prestack traces at any positions from traces at any others.

    `regularize(traces, positions, targets)` takes a row of samples for each trace, and returns one for each target. A
    position is the midpoint's x and y, and those of the offset from the source to the receiver.

    `regularize(source, target)` takes the positions from a SEG-Y or SU file. It writes the traces of the file
    `template`, or those of a regular grid.

    Args:
        model_norm: "l1", the default, favours a few strong plane waves, and "l2" does not.
        data_norm: "l1" resists spikes and noisy traces. The default is "l2".
        reweightings: How often each frequency is solved, with new weights each time.
        iterations: The steps in each solve.
        spacing: That of the grid along each of the four coordinates. By default it follows from the positions.
        azimuth: The direction of the grid's first axis, in degrees from x towards y.
    """
    given = checked(options, Fitting)
    others = {name: value for name, value in given.items() if name in FileOptions.__annotations__}
    if isinstance(second, str | os.PathLike) and targets is None:
        read = Input(source, others)
        settings = read.settings | given
        settings["template"] = None if template is None else second_file(template, settings)
        return summary(_native.regularize_file(read.file, second, settings))
    if targets is None or template is not None:
        raise TypeError("give traces, their positions and the targets' positions, or else a source and a target file")
    checked(others, ArrayOptions)
    traces = samples(array_of(source).array)
    if traces.ndim != 2:
        raise ValueError(f"expected a row of samples for each trace but got shape {traces.shape}")
    return with_nan(_native.regularize(traces, _positions(second, "positions"), _positions(targets, "targets"), given))
