"""The keyword arguments that many functions share, and the figures that jobs on files return."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypedDict

Path = str | os.PathLike[str]
# Is called some twenty times a second with the share that is done, from 0 to 1. If it raises, the call stops.
Progress = Callable[[float], object]


class Resources(TypedDict, total=False):
    """Where a call runs."""

    backend: Literal["auto", "cpu", "vulkan", "metal", "dx12", "gl"]
    # A place in `adapters()`, or part of a name.
    adapter: int | str | None
    # Bytes of working memory.
    memory: float | None


class ArrayOptions(Resources, total=False):
    """The options of a job on an array."""

    progress: Progress | None
    # The value that stands for "no data". By default one such as -999.25 is noticed. None says that there is none.
    null: float | Literal["auto"] | None


class ReadOptions(ArrayOptions, total=False):
    """How to read a file, where what is detected will not do."""

    shape: Sequence[int]
    sample_format: str
    byte_order: Literal["big", "little"]
    inline_byte: int
    crossline_byte: int
    # In microseconds, or millimetres of depth, for a file that gives none.
    sample_interval: float
    # In metres, along the first two axes.
    trace_spacing: tuple[float, float]
    depth: bool
    gathers: bool
    allow_truncated: bool
    zero_nan: bool
    trust_headers: bool
    skip_damaged: bool


class FileOptions(ReadOptions, total=False):
    """The options of a job that writes a file."""

    overwrite: bool
    output_format: str


class Summary(TypedDict, total=False):
    """What a job on a file found. Each job gives its own figures, named as in the command line's JSON."""

    snr_db: float
    max_error: float
    exact: bool
    bytes: int
    bits_per_sample: float
    segments: int
    # The start and the end of the time window with the lowest SNR, in samples, and that SNR.
    worst_window: tuple[int, int, float] | None
    # Likewise the block of traces and times with the lowest SNR, with an index for each of the cube's three axes.
    worst_tile: tuple[list[int], list[int], float] | None
    # The fraction of the samples that are more than 15 dB below the SNR of the whole.
    far_below: float
    removed_energy: float
    noise_rms: float
    removed_coherence: float
    filled_traces: int
    expected_snr_db: float
    traces: int
    unreached_traces: int
    # What the job took from the headers: what a gather's traces have in common, the metres between traces along each
    # axis, and the lowest and highest weight and delay. Each is there only if it was used.
    gather_key: str
    spacing_m: list[float | None]
    weights: list[float]
    delays: list[float]


def checked(options: Mapping[str, object], kind: type) -> dict[str, object]:
    """`options`, if all are of this `kind`. One that was ignored would give a wrong result in silence."""
    for name in options.keys() - kind.__annotations__.keys():
        if kind is ArrayOptions and name in FileOptions.__annotations__:
            raise TypeError(f"{name} applies only to a job that writes a file; give a target, or leave it out")
        raise TypeError(f"unexpected keyword argument {name!r}; the options are {', '.join(kind.__annotations__)}")
    return dict(options)
