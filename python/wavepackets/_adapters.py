"""The processors that can run the transform."""

from typing import NamedTuple

from . import _native


class Adapter(NamedTuple):
    """A GPU as one API sees it, or the CPU. A `software` one runs the shaders on the CPU, slowly."""

    backend: str
    name: str
    software: bool


def adapters() -> list[Adapter]:
    """Every GPU adapter on this machine, and then the CPU. `adapter=` takes a place in this list, or part of a name."""
    return [Adapter(*fields) for fields in _native.adapters()]
