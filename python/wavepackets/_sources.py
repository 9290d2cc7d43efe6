"""What a job reads: an array, a file, or a file that is open."""

import os
from collections.abc import Mapping
from typing import cast

from numpy.typing import ArrayLike

from ._arrays import Samples, as_npy, samples
from ._options import FileOptions, Path, Resources, Summary, checked
from ._streams import Bytes, File, Readable, as_file
from ._volume import Volume

Source = ArrayLike | Path | Volume | Bytes | Readable

AXIS_OPTIONS = {"inline_byte", "crossline_byte", "sample_interval", "depth"}


def array_of(source: Source) -> Samples:
    """The source of a job that has no target."""
    refuse_file(source)
    return samples(cast(ArrayLike, source))


def refuse_file(source: Source) -> None:
    # As an array it would lose what its headers say of dead traces and delays.
    if isinstance(source, str | os.PathLike | Volume | Readable):
        raise TypeError("a job on a file writes a file; give a target, or pass wavepackets.open(path)[...]")


def file_of(source: Source) -> File:
    if isinstance(source, Volume):
        return source._source
    # A memoryview that has axes of its own is an array.
    is_array = isinstance(source, memoryview) and source.ndim > 1
    file = None if is_array else as_file(source)
    return as_npy(cast(ArrayLike, source)) if file is None else file


def second_file(source: Source, settings: Mapping[str, object]) -> File:
    """A template, or the file to compare with. Of the job's `settings` it takes only those of its axes."""
    own = source._options if isinstance(source, Volume) else {}
    for name in own.keys() - Resources.__annotations__.keys():
        if name not in AXIS_OPTIONS or own[name] != settings.get(name):
            raise ValueError(f"the second file was opened with {name}, which this job would not use; convert it first")
    return file_of(source)


def file_options(source: Source, options: Mapping[str, object]) -> dict[str, object]:
    """A job's options, after those that its source was opened with."""
    return (source._options if isinstance(source, Volume) else {}) | checked(options, FileOptions)


def summary(figures: list[tuple[str, object]]) -> Summary:
    return cast(Summary, dict(figures))
