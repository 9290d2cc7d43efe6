"""An xarray back end: `xarray.open_dataset("survey.sgy", engine="wavepackets")`."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray import Dataset, Variable
from xarray.backends import BackendArray, BackendEntrypoint, CachingFileManager
from xarray.core import indexing

from . import _volume
from ._errors import warn
from ._labels import WEIGHTED
from ._options import Progress, ReadOptions
from ._streams import stamp_of
from ._volume import Ends, Volume

__all__ = ["WavepacketsBackend"]

UNITS = {"time": "ms", "depth": "m"}
# What the compiled half gives for each trace, in its order.
POSITIONS = ("cdp_x", "cdp_y", "offset")
# Xarray passes these to every back end that names them. Nothing in a seismic file depends on them.
UNUSED = ("decode_times", "decode_timedelta", "decode_coords", "use_cftime", "concat_characters")


class _Opener:
    """Opens a volume again, in any process, without reading its headers."""

    def __init__(self, volume: Volume) -> None:
        self.arguments = volume.__reduce__()[1]
        self.stamp = volume._stamp[1]

    def __call__(self, mode: str) -> Volume:
        if stamp_of(self.arguments[0]) != self.stamp:
            raise OSError(f"{self.arguments[0]!r} has changed or gone since it was opened; open the dataset again")
        return Volume(*self.arguments)


class _Lazy(BackendArray):
    """An array in a file. Xarray keeps few files open, and closes those that have not been read lately."""

    def __init__(self, file: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.file = file
        self.shape = shape
        self.dtype = dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray[Any]:
        support = indexing.IndexingSupport.OUTER
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self._outer))

    def _outer(self, key: tuple[Any, ...]) -> NDArray[Any]:
        places = [np.arange(side)[index] for index, side in zip(key, self.shape, strict=True)]
        values = self._read(self.file.acquire(needs_lock=False), [np.atleast_1d(along) for along in places])
        return values.reshape([len(along) for along in places if np.ndim(along)])

    def _read(self, volume: Volume, places: list[Any]) -> NDArray[Any]:
        return volume._gather(places, self.dtype, volume._block)


class _Data(_Lazy):
    """The amplitudes as the jobs see them."""

    def _read(self, volume: Volume, places: list[Any]) -> NDArray[Any]:
        def block(ends: Ends, progress: Progress | None) -> NDArray[Any]:
            stored = volume._stored_block(ends, progress)
            data = volume._volume.as_data(ends, stored.astype(np.float32, copy=False))
            # Only an array is wider than float32, and that has no weights.
            return data if self.dtype == np.float32 else np.where(np.isnan(data), np.nan, stored)

        return volume._gather(places, self.dtype, block)


class _Position(_Lazy):
    """One of the `POSITIONS` of each trace."""

    number = 0

    def _read(self, volume: Volume, places: list[Any]) -> NDArray[Any]:
        def block(ends: Ends, progress: Progress | None) -> NDArray[Any]:
            return volume._volume.positions(ends[:2])[..., self.number, np.newaxis]

        return volume._gather([*places, [0]], self.dtype, block)


def _header_coords(volume: Volume, file: Any) -> dict[str, Variable]:
    """The line numbers that are no axes, and those positions that the middle line's headers have."""
    coords = {}
    keys = volume._headers["keys"]
    if len(keys) == 3:
        numbers = np.meshgrid(keys[0][1], keys[1][1], indexing="ij")
        coords = {
            name.lower(): Variable(volume.dims[0], own.ravel()) for (name, _), own in zip(keys, numbers, strict=False)
        }
    if volume.info["geometry"] is None:
        return coords
    lines, traces = (1, *volume.shape)[-3:-1]
    line = np.nan_to_num(volume._volume.positions([(lines // 2, lines // 2 + 1), (0, traces)]))
    for number in np.flatnonzero([line[..., :2].any()] * 2 + [line[..., 2].any()]):
        values = _Position(file, volume.shape[:-1], np.dtype(float))
        values.number = int(number)
        coords[POSITIONS[number]] = Variable(volume.dims[:-1], indexing.LazilyIndexedArray(values))
    return coords


class WavepacketsBackend(BackendEntrypoint):
    """Reads any file that `wavepackets.open` does, lazily, as the variable "amplitude", and takes the same options.

    Nulls and dead, auxiliary or absent traces are NaN, and the traces' weights are applied. `mask_and_scale=False`
    gives the samples as they are stored. The headers give the coordinates. With `chunks={}`, Dask gets the file's own.
    """

    description = "SEG-Y, SU and .wpk seismic files, through wavepackets"
    open_dataset_parameters = (
        "filename_or_obj",
        "drop_variables",
        "mask_and_scale",
        *UNUSED,
        *ReadOptions.__annotations__,
    )

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: bool = True,
        **options: Any,
    ) -> Dataset:
        is_path = isinstance(filename_or_obj, str | os.PathLike)
        options = {name: value for name, value in options.items() if name not in UNUSED}
        with _volume.open(os.path.expanduser(filename_or_obj) if is_path else filename_or_obj, **options) as volume:
            if volume.info["delay"] is None:
                warn(["the traces start at different times (byte 109), so the last axis has no coordinate"])
            file = CachingFileManager(_Opener(volume), mode="r")
            values = (_Data if mask_and_scale and volume.dtype.kind == "f" else _Lazy)(file, volume.shape, volume.dtype)
            encoding = {"preferred_chunks": dict(zip(volume.dims, volume.chunks, strict=True))}
            attrs = {WEIGHTED: 1} if mask_and_scale and volume._volume.has_weights() else None
            amplitude = Variable(volume.dims, indexing.LazilyIndexedArray(values), attrs, encoding)
            coords = _header_coords(volume, file) | {
                name: Variable(name, numbers, {"units": UNITS[name]} if name in UNITS else None)
                for name, numbers in volume.coords.items()
            }
            text = "\n".join(volume.info["text"]).rstrip()
        dataset = Dataset({"amplitude": amplitude}, coords, {"text_header": text} if text else None)
        dataset = dataset.drop_vars(drop_variables or [], errors="ignore")
        dataset.set_close(file.close)
        return dataset

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        # Other back ends may know SEG-Y too, so that is opened only when this one is named.
        return isinstance(filename_or_obj, str | os.PathLike) and str(filename_or_obj).lower().endswith(".wpk")
