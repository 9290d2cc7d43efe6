"""Copying and comparing files."""

from collections.abc import Sequence
from typing import Unpack

from . import _native
from ._arrays import per_axis
from ._options import FileOptions, Path, ReadOptions, Summary, checked
from ._sources import Input, Source, second_file, summary


def convert(
    source: Source,
    target: Path,
    *,
    template: Source | None = None,
    region: Sequence[tuple[int, int]] | None = None,
    axes: Sequence[int] | None = None,
    **options: Unpack[FileOptions],
) -> None:
    """Writes an array or a file as the file `target`, whose extension gives its kind: .sgy, .su, .npy or .raw.

    Args:
        template: A SEG-Y or SU file whose headers the samples get. This puts an edited array back in its survey.
        region: The start and the end along each axis, counted from 0, of the block to write.
        axes: A new order of the axes, as `numpy.transpose` takes it.
    """
    if sum(choice is not None for choice in (template, region, axes)) > 1:
        raise ValueError("give at most one of template, region and axes")
    read = Input(source, options)
    settings = read.settings
    settings["template"] = None if template is None else second_file(template, settings)
    settings["region"] = None if region is None else per_axis(region, (0, 1), "region")
    settings["axes"] = axes
    _native.convert(read.file, target, settings)
    read.finish(target)


def compare(reference: Source, other: Source, **options: Unpack[ReadOptions]) -> Summary:
    """How far `other` is from `reference` on the samples that are data. Each is an array or a file."""
    read = Input(reference, checked(options, ReadOptions))
    return summary(_native.compare(read.file, second_file(other, read.settings), read.settings))
