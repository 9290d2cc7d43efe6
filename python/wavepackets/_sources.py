"""What a job reads: an array, a file, or a file that is open."""

import os
from collections.abc import Mapping
from typing import cast

from numpy.typing import ArrayLike

from . import _native
from ._arrays import as_npy
from ._given import Given, put_nan
from ._options import FileOptions, Path, Resources, Summary, checked
from ._streams import Bytes, File, Readable, as_file
from ._volume import Volume

Source = ArrayLike | Path | Volume | Bytes | Readable

AXIS_OPTIONS = {"inline_byte", "crossline_byte", "sample_interval", "depth"}


def array_of(source: Source) -> Given:
    """The source of a job that has no target."""
    refuse_file(source)
    return Given(source)


def refuse_file(source: Source) -> None:
    # As an array it would lose what its headers say of dead traces and delays.
    if isinstance(source, str | os.PathLike | Volume | Readable):
        raise TypeError("a job on a file writes a file; give a target, or pass wavepackets.open(path)[...]")


class Input:
    """The `file` that a job on files reads, and its `settings`. If the source is an array, that is `given`."""

    def __init__(self, source: Source, options: Mapping[str, object]) -> None:
        self.settings = file_options(source, options)
        self.given = None
        # A memoryview that has axes of its own is an array.
        is_array = isinstance(source, memoryview) and source.ndim > 1
        file = source._source if isinstance(source, Volume) else None if is_array else as_file(source)
        if file is None:
            self.given = Given(source, keeps_nan=bool(options.get("zero_nan")))
            self.settings = self.given.options() | self.settings
            file = as_npy(self.given.array)
        self.file: File = file

    def run(self, job: str, target: Path, settings: Mapping[str, object]) -> Summary:
        figures = _native.run_file(job, self.file, target, self.settings | dict(settings))
        self.finish(target)
        self.finish(cast(Path | None, settings.get("removed")))
        return summary(figures)

    def finish(self, target: Path | None) -> None:
        name = self.file[0] if isinstance(self.file, tuple) else getattr(self.file, "name", self.file)
        if self.given.has_missing if self.given else str(name).lower().endswith(".wpk"):
            put_nan(target)


def second_file(source: Source, settings: Mapping[str, object]) -> File:
    """A template, or the file to compare with. Of the job's `settings` it takes only those of its axes."""
    own = source._options if isinstance(source, Volume) else {}
    for name in own.keys() - Resources.__annotations__.keys():
        if name not in AXIS_OPTIONS or own[name] != settings.get(name):
            raise ValueError(f"the second file was opened with {name}, which this job would not use; convert it first")
    return Input(source, {"zero_nan": settings.get("zero_nan")}).file


def file_options(source: Source, options: Mapping[str, object]) -> dict[str, object]:
    """A job's options, after those that its source was opened with."""
    return (source._options if isinstance(source, Volume) else {}) | checked(options, FileOptions)


def summary(figures: list[tuple[str, object]]) -> Summary:
    return cast(Summary, dict(figures))
