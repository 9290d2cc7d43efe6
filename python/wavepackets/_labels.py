"""The axes and the labels of an `xarray.DataArray`. Xarray is never imported here."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

# What a dimension's name says of its place, in lower case. One that says nothing goes between crossline and time.
INLINE, CROSSLINE, OTHER, TIME = range(4)
PLACES = {
    **dict.fromkeys(["inline", "iline", "il", "gather", "record", "shot"], INLINE),
    **dict.fromkeys(["crossline", "xline", "xl", "cdp", "trace", "channel", "receiver", "offset"], CROSSLINE),
    **dict.fromkeys(["time", "t", "twt", "depth", "z", "tvd", "tvdss", "sample", "samples"], TIME),
}
# The sample interval is in microseconds, or in millimetres of depth.
INTERVAL_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "m": 1e3}
# The attribute of amplitudes to which the traces' weights have been applied.
WEIGHTED = "weights_applied"


def is_labelled(given: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(given, xarray.DataArray)


def in_order(array: Any) -> Any:
    """`array` with time last, and with inlines before crosslines. Other axes keep their order."""

    def place(name: Hashable) -> int:
        return PLACES.get(str(name).lower(), OTHER)

    # Of axes whose names say the same, the last is time.
    time = max(reversed(array.dims), key=place)
    lateral = [name for name in array.dims if name != time]
    if [place(name) for name in lateral[-2:]] == [CROSSLINE, INLINE]:
        lateral[-2:] = reversed(lateral[-2:])
    return array.transpose(*lateral, time)


def sorted_like(array: Any, coords: Mapping[Any, Any]) -> Any:
    """`array` in the order of `coords`, along each axis on which it has the same labels in another order."""
    if not is_labelled(array):
        return array
    for dim, own in array.indexes.items():
        wanted = np.asarray(coords.get(dim, ()))
        if own.is_unique and len(own) == len(wanted) and set(own) == set(wanted) and not np.array_equal(own, wanted):
            array = array.sel({dim: wanted})
    return array


def sampling_of(array: Any) -> dict[str, object]:
    """The options that the last axis of `array` stands for, if it is evenly spaced and has known units."""
    values = array[array.dims[-1]]
    units = values.attrs.get("units")
    steps = np.diff(values.values) if str(units) in INTERVAL_UNITS and values.dtype.kind in "iuf" else np.empty(0)
    if steps.size == 0 or steps[0] <= 0 or not np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
        return {}
    interval = round(float(steps.mean()) * INTERVAL_UNITS[units], 3)
    # SEG-Y holds no shorter one.
    return {"sample_interval": interval, "depth": units == "m"} if interval >= 1 else {}


def labelled_like(array: Any, result: NDArray[Any]) -> Any:
    """`result` with the labels of `array`. Along an axis that has become finer, numbers are interpolated."""
    coords = dict(array.coords.variables)
    for dim, before, after in zip(array.dims, array.shape, result.shape, strict=True):
        if before == after:
            continue
        places = np.linspace(0, before - 1, after)
        below = array.variable.__class__(dim, np.floor(places).astype(int))
        above = below.copy(data=np.ceil(places).astype(int))
        fraction = below.copy(data=places % 1)
        for name, values in list(coords.items()):
            if dim not in values.dims:
                continue
            del coords[name]
            if values.dtype.kind in "iuf":
                first, second = (values.to_base_variable().astype(float).isel({dim: at}) for at in (below, above))
                coords[name] = first.copy(data=(first + fraction * (second - first)).transpose(*first.dims).data)
    return type(array)(result, coords, array.dims, array.name, array.attrs)
