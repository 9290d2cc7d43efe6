"""The 3D wave-packet transform of seismic data, on any GPU or none, and the jobs built on it.

Arrays are sections or cubes with time as the last axis. Each job takes an array and returns one, or
takes a file and writes another:

>>> import wavepackets as wp
>>> clean = wp.denoise(cube)
>>> wp.compress("survey.sgy", "survey.wpk", snr=25)
>>> inline = wp.open("survey.wpk")[100]

The modules `pylops`, `xarray`, `zarr` and `dask` join it to those packages, and `plot` draws the transform.
"""

import importlib

from ._adapters import Adapter, adapters
from ._codec import compress, decompress
from ._coefficients import Box, Coefficients, SparseCoefficients
from ._copying import compare, convert
from ._errors import DamagedFileError, DeviceError, WavepacketsWarning
from ._native import VERSION as __version__
from ._options import Summary
from ._plan import Plan
from ._restoring import Mute, denoise, fk, interpolate, regularize
from ._volume import Volume, open

__all__ = [
    "Adapter",
    "Box",
    "Coefficients",
    "DamagedFileError",
    "DeviceError",
    "Mute",
    "Plan",
    "SparseCoefficients",
    "Summary",
    "Volume",
    "WavepacketsWarning",
    "__version__",
    "adapters",
    "compare",
    "compress",
    "convert",
    "decompress",
    "denoise",
    "fk",
    "interpolate",
    "open",
    "regularize",
]


def __getattr__(name: str) -> object:
    # `wavepackets.plot` needs no import of its own, and the package none of Matplotlib.
    if name != "plot":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(".plot", __name__)
