"""Copying and comparing files."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._arrays import as_npy, per_axis
from ._given import MISSING, Given
from ._labels import WEIGHTED, is_labelled, sorted_like
from ._options import FileOptions, Path, ReadOptions, Summary, checked
from ._sources import AXIS_OPTIONS, Input, Source, second_file, summary
from ._volume import Volume


def _for_template(source: Source, given: Given, template: Volume) -> NDArray[Any]:
    """The `given` array in the template's order. Where neither has data, it gets the template's own samples."""
    if is_labelled(source) and WEIGHTED in getattr(source, "attrs", ()) and template._volume.has_weights():
        raise ValueError("the template's weights would be applied twice; open the dataset with mask_and_scale=False")
    in_step = sorted_like(source, template.coords)
    given = given if in_step is source else Given(in_step)
    if not given.has_missing or given.array.shape != template.shape:
        return given.array
    ends = [(0, side) for side in (1, *template.shape)[-3:]]
    stored = template._stored_block(ends, None)
    is_data = ~np.isnan(template._volume.as_data(ends, stored)).reshape(template.shape)
    return np.where(is_data | (given.array != MISSING), given.array, stored.reshape(template.shape))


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
    if template is not None and read.given is not None:
        options_of_axes = {name: settings[name] for name in AXIS_OPTIONS & settings.keys()} | {"quiet": True}
        read.file = as_npy(_for_template(source, read.given, Volume(second_file(template, settings), options_of_axes)))
    settings["region"] = None if region is None else per_axis(region, (0, 1), "region")
    settings["axes"] = axes
    _native.convert(read.file, target, settings)
    read.finish(target)


def compare(reference: Source, other: Source, **options: Unpack[ReadOptions]) -> Summary:
    """How far `other` is from `reference` on the samples that are data. Each is an array or a file."""
    read = Input(reference, checked(options, ReadOptions))
    in_step = sorted_like(other, getattr(reference, "indexes", {}))
    return summary(_native.compare(read.file, second_file(in_step, read.settings), read.settings))
