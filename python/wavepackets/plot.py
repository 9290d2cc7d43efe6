"""Pictures of the transform. Each function returns a Matplotlib figure, which `savefig` writes and a notebook shows."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ._coefficients import Box, Coefficients
from ._plan import Plan

__all__ = ["coefficients", "packet", "tiling"]

# A plane of the spectrum is drawn with this many points a side.
POINTS = 360
# The picture of coefficients shows this many decibels below the largest.
DECIBELS = 50


def _planes(plan: Plan) -> list[tuple[int, int]]:
    """The pairs of the cube's axes that are drawn: across, and then down."""
    shape = (1, *plan.shape)[-3:]
    return [(a, b) for a, b in ((1, 2), (0, 2), (0, 1)) if shape[a] > 1 and shape[b] > 1] or [(1, 2)]


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.4 * count, 4.2), layout="constrained")
    return figure, [figure.add_subplot(1, count, number + 1) for number in range(count)]


def _spectrum(axes: Axes, plan: Plan, plane: tuple[int, int], colours: NDArray[np.float64]) -> None:
    """Draws a plane through zero frequency, with each box in its colour. What no box holds stays white."""
    along = (np.arange(POINTS) + 0.5) / POINTS - 0.5
    vectors = np.zeros((POINTS, POINTS, 3))
    vectors[..., plane[0]], vectors[..., plane[1]] = np.meshgrid(along, along)
    # Boxes meet exactly in the planes of the axes, so the picture is taken just beside them.
    vectors[..., 3 - sum(plane)] = 1e-4 if len(_planes(plan)) > 1 else 0
    found = plan._plan.strongest_boxes(vectors.reshape(-1, 3).tolist())
    numbers = np.reshape([-1 if number is None else number for number in found], (POINTS, POINTS))
    image = np.vstack([colours[:, :3], np.ones(3)])[numbers]
    image[1:][np.diff(numbers, axis=0) != 0] = 0.2
    image[:, 1:][np.diff(numbers, axis=1) != 0] = 0.2
    axes.imshow(image, origin="lower", extent=(-0.5, 0.5, -0.5, 0.5))
    lateral = ["", "Wavenumber"] if len(plan.shape) == 2 else ["Wavenumber on axis 0", "Wavenumber on axis 1"]
    names = [*(f"{name}, cycles a trace" for name in lateral), "Frequency, cycles a sample"]
    axes.set(xlabel=names[plane[0]], ylabel=names[plane[1]])


def tiling(plan: Plan) -> Figure:
    """The boxes in the spectrum, with a colour for each scale. Of a cube it shows three planes through zero."""
    figure, panels = _panels(len(_planes(plan)))
    colours = colormaps["Set3"]([box.scale % 12 for box in plan.boxes])
    for axes, plane in zip(panels, _planes(plan), strict=True):
        _spectrum(axes, plan, plane, colours)
    figure.suptitle(f"{len(plan.boxes)} boxes in {len({box.scale for box in plan.boxes})} scales")
    return figure


def _central_index(plan: Plan, number: int) -> tuple[int, ...]:
    """The coefficient of a box whose packet is nearest to the middle of the array."""
    shape = plan.boxes[number].shape
    middle = np.array(plan.shape) / 2
    index = [side // 2 for side in shape]
    # The box's axes are at right angles, so each can be searched by itself.
    for axis, side in enumerate(shape):
        places = [plan.position(number, [*index[:axis], at, *index[axis + 1 :]]) for at in range(side)]
        index[axis] = int(np.linalg.norm(places - middle, axis=1).argmin())
    return tuple(index)


def packet(plan: Plan, box: Box | int) -> Figure:
    """One packet of a box, which is one of `plan.boxes` or a place among them. Of a cube it shows three slices."""
    if isinstance(box, Box) and box not in plan.boxes:
        raise ValueError("the box belongs to another plan; take it from plan.boxes")
    number = plan.boxes.index(box) if isinstance(box, Box) else range(len(plan.boxes))[box]
    values = plan.zeros()
    values[number][_central_index(plan, number)] = 1
    cube = plan.adjoint(values).reshape((1, *plan.shape)[-3:])
    centre = np.unravel_index(abs(cube).argmax(), cube.shape)
    planes = _planes(plan)
    figure, panels = _panels(max(len(planes), 2))
    names = ["", "Trace", "Sample"] if len(plan.shape) == 2 else ["Axis 0", "Axis 1", "Sample"]
    for axes, plane in zip(panels, planes, strict=False):
        image = cube.take(centre[3 - sum(plane)], 3 - sum(plane)).T
        axes.imshow(image, cmap="RdBu_r", vmin=-abs(cube).max(), vmax=abs(cube).max(), aspect="auto")
        axes.set(xlabel=names[plane[0]], ylabel=names[plane[1]])
    if len(planes) == 1:
        is_own = np.arange(len(plan.boxes)) == number
        _spectrum(panels[1], plan, planes[0], np.where(is_own[:, None], [0.8, 0.2, 0.2], [0.9, 0.9, 0.9]))
    own = plan.boxes[number]
    figure.suptitle(f"A packet of scale {own.scale}, with a dip of {own.dip:.0f}° and an azimuth of {own.azimuth:.0f}°")
    return figure


def _image(values: NDArray[Any]) -> NDArray[Any]:
    """The magnitudes in a box, with its first axis down. Those of a cube are the largest along its last axis."""
    magnitudes = abs(values)
    return np.asarray(magnitudes.reshape(len(values), -1) if 1 in values.shape[1:] else magnitudes.max(axis=2))


def coefficients(coefficients: Coefficients) -> Figure:
    """The magnitudes of a section's coefficients, with a row for each scale and a panel for each direction.

    On the grid a panel is a small copy of the section, with time down. A rotated box has its own direction down.
    """
    if coefficients.values.ndim != 1:
        raise ValueError("these are the coefficients of a batch; transform one of its arrays")
    scales = [scale for scale in coefficients.scales if scale]
    peak = float(abs(coefficients.values).max()) or 1.0
    figure = Figure(figsize=(11, 0.5 + 1.15 * len(scales)))
    rows = figure.add_gridspec(len(scales), left=0.07, right=0.9, top=0.93, bottom=0.03, hspace=0.3)
    for row, scale in enumerate(scales):
        # One image for a scale is far quicker than one panel for each of a cube's hundreds of boxes.
        axes = figure.add_subplot(rows[row], ylabel=f"Scale {scale.boxes[0].scale}", yticks=[])
        for wedge, values in enumerate(scale):
            decibels = 20 * np.log10(np.maximum(_image(values) / peak, 1e-9))
            extent = (wedge - 0.47, wedge + 0.47, 1, 0)
            shown = axes.imshow(decibels, cmap="magma", vmin=-DECIBELS, vmax=0, extent=extent, aspect="auto")
        labelled = range(0, len(scale), math.ceil(len(scale) / 24))
        dips = [box.dip * (-1 if 1e-3 < box.azimuth < 180 - 1e-3 else 1) for box in scale.boxes]
        axes.set_xticks(labelled, [f"{dips[wedge] + 0.0:.0f}°" for wedge in labelled], fontsize=8)
        axes.set(xlim=(-0.5, len(scale) - 0.5), frame_on=False)
        axes.tick_params(length=0)
    figure.colorbar(shown, figure.add_axes((0.92, 0.3, 0.012, 0.4)), label="dB")
    figure.suptitle("Magnitudes by scale and dip")
    return figure
