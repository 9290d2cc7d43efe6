"""An xarray back end: `xarray.open_dataset("survey.sgy", engine="wavepackets")`."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray import Dataset, Variable
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from . import _volume
from ._errors import warn
from ._options import ReadOptions

__all__ = ["WavepacketsBackend"]

UNITS = {"time": "ms", "depth": "m"}


class _Amplitudes(BackendArray):
    def __init__(self, volume: _volume.Volume) -> None:
        self.volume = volume
        self.shape = volume.shape
        self.dtype = volume.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray[Any]:
        support = indexing.IndexingSupport.BASIC
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self.volume.read))


class WavepacketsBackend(BackendEntrypoint):
    """Reads any file that `wavepackets.open` does, lazily, as the variable "amplitude", and takes the same options.

    The headers give the coordinates. With `chunks={}`, Dask gets the file's own chunks.
    """

    description = "SEG-Y, SU and .wpk seismic files, through wavepackets"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", *ReadOptions.__annotations__)

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> Dataset:
        volume = _volume.open(filename_or_obj, **options)
        if volume.info["delay"] is None:
            warn(["the traces start at different times (byte 109), so the last axis has no coordinate"])
        encoding = {"preferred_chunks": dict(zip(volume.dims, volume.chunks, strict=True))}
        amplitude = Variable(volume.dims, indexing.LazilyIndexedArray(_Amplitudes(volume)), encoding=encoding)
        coords = {
            name: Variable(name, values, {"units": UNITS[name]} if name in UNITS else None)
            for name, values in volume.coords.items()
        }
        text = "\n".join(volume.info["text"]).rstrip()
        dataset = Dataset({"amplitude": amplitude}, coords, {"text_header": text} if text else None)
        return dataset.drop_vars(drop_variables or [], errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        # Other back ends may know SEG-Y too, so that is opened only when this one is named.
        return isinstance(filename_or_obj, str | os.PathLike) and str(filename_or_obj).lower().endswith(".wpk")
