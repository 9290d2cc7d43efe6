"""Compression."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import as_cube, as_npy, per_axis, samples
from ._given import put_nan
from ._options import ArrayOptions, FileOptions, Path, ReadOptions, Summary, checked
from ._sources import Input, Source, array_of
from ._volume import Volume

Encoded = bytes | bytearray | memoryview


class Aim(FileOptions, total=False):
    """The options of compression."""

    snr: float | None
    bits: float | None
    max_error: float | None
    keep: float | None
    effort: Literal["fast", "default", "best"]
    balance: bool
    segment: Sequence[int] | None


def split_aim(options: dict[str, Any]) -> tuple[dict[str, object], dict[str, Any]]:
    """The settings that are compression's own, and the other options."""
    own = checked(options, Aim).keys() - FileOptions.__annotations__.keys()
    aim = {name: options[name] for name in own}
    if aim.get("segment") is not None:
        aim["segment"] = per_axis(aim["segment"], 1, "segment")
    return aim, {name: value for name, value in options.items() if name not in own}


@overload
def compress(source: ArrayLike, target: None = None, **options: Unpack[Aim]) -> bytes: ...
@overload
def compress(source: Source, target: Path, **options: Unpack[Aim]) -> Summary: ...
def compress(source: Source, target: Path | None = None, **options: Unpack[Aim]) -> bytes | Summary:
    """Compresses an array to the bytes of a .wpk file, or an array or a file to the .wpk file `target`.

    Give one of `snr`, `bits`, `max_error` and `keep`. Mutes and nulls come back exactly, and so do a file's headers.
    NaN and masked samples come back as NaN.

    Args:
        snr: The signal-to-noise ratio to reach, in dB.
        bits: The most bits a sample, headers included.
        max_error: The most by which any sample may change. 0 is lossless, for every type.
        keep: The wave-packet coefficients to keep for each sample, up to 1.
        effort: "fast", "default" or "best".
        balance: Makes the error follow the local amplitude, for data with no gain.
        segment: The longest sides of the chunks that decode on their own.
    """
    aim, others = split_aim(dict(options))
    if target is not None:
        return Input(source, others).run("compress", target, aim)
    return encoded(array_of(source).array, checked(others, ArrayOptions) | aim)


def encoded(array: NDArray[Any], settings: dict[str, object]) -> bytes:
    if np.can_cast(array.dtype, np.float32) and array.ndim <= 3:
        return _native.compress(as_cube(samples(array)), array.shape, settings)
    # The target holds against the array's own numbers, which float32 would round.
    return _native.compress_to_bytes(as_npy(array), settings)


@overload
def decompress(
    source: Encoded | Path | Volume, target: None = None, **options: Unpack[ReadOptions]
) -> NDArray[Any]: ...
@overload
def decompress(source: Encoded | Path | Volume, target: Path, **options: Unpack[FileOptions]) -> Summary: ...
def decompress(
    source: Encoded | Path | Volume, target: Path | None = None, **options: Unpack[FileOptions]
) -> NDArray[Any] | Summary:
    """The samples of a .wpk file or of its bytes, as an array or written to the file `target`.

    The array is float32, unless that would change one that was compressed exactly. To decode only a part, use `open`.
    """
    read = Input(source, options)
    if isinstance(source, Encoded):
        read.file = ("bytes.wpk", [np.frombuffer(source, np.uint8)])
    if target is not None:
        figures = read.run("decompress", target, {})
        put_nan(target)
        return figures
    volume = Volume(read.file, checked(read.settings, ReadOptions) | {"progress": None})
    if not volume._volume.is_compressed():
        raise ValueError("the input is not a .wpk file; read other kinds with wavepackets.open")
    return volume.read(progress=options.get("progress"))
