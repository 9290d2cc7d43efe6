"""What a job reads: an array, a file, or a file that is open."""

import os
from collections.abc import Mapping
from typing import cast

from numpy.typing import ArrayLike

from ._arrays import InMemory, Samples, as_npy, samples
from ._options import FileOptions, Path, Summary, checked
from ._volume import Volume

Source = ArrayLike | Path | Volume


def array_of(source: Source) -> Samples:
    """The source of a job that has no target."""
    refuse_file(source)
    return samples(cast(ArrayLike, source))


def refuse_file(source: Source) -> None:
    # As an array it would lose what its headers say of dead traces and delays.
    if isinstance(source, str | os.PathLike | Volume):
        raise TypeError("a job on a file writes a file; give a target, or pass wavepackets.open(path)[...]")


def file_of(source: Source) -> Path | InMemory:
    if isinstance(source, Volume):
        return source._source
    return source if isinstance(source, str | os.PathLike) else as_npy(source)


def file_options(source: Source, options: Mapping[str, object]) -> dict[str, object]:
    """A job's options, after those that its source was opened with."""
    return (source._options if isinstance(source, Volume) else {}) | checked(options, FileOptions)


def summary(figures: list[tuple[str, object]]) -> Summary:
    return cast(Summary, dict(figures))
