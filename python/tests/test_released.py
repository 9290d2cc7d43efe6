"""Every released name, parameter and option keeps working. `released.txt` only ever gains lines.

At a release, add what this prints: python python/tests/test_released.py
"""

import dataclasses
import inspect
import typing
from pathlib import Path

import wavepackets
import wavepackets.dask
import wavepackets.pylops
import wavepackets.xarray
import wavepackets.zarr

MODULES = [wavepackets, wavepackets.dask, wavepackets.pylops, wavepackets.xarray, wavepackets.zarr]


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind == parameter.VAR_KEYWORD:
            for options in typing.get_args(parameter.annotation):
                yield from (f"{name} takes {option}" for option in options.__annotations__)
            continue
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"{name} takes {parameter.name}"
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{name} has {parameter.name} at {place}"
        if parameter.default is parameter.empty:
            yield f"{name} needs {parameter.name}"
        else:
            yield f"{name} has {parameter.name}={parameter.default!r}"


def members(name, kind):
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-1] if base.__module__ == "builtins")
    yield from (f"{name}.{field}" for field in inspect.get_annotations(kind) if not field.startswith("_"))
    yield from (f"{name} has {field} at {place}" for place, field in enumerate(getattr(kind, "_fields", ())))
    for member, value in vars(kind).items():
        is_generated = dataclasses.is_dataclass(kind) and member != "__init__"
        if member.startswith("_") and (is_generated or not member.endswith("__") or not inspect.isfunction(value)):
            continue
        yield f"{name}.{member}"
        if inspect.isfunction(value):
            yield from parameters(f"{name}.{member}", value)


def facts():
    for module in MODULES:
        for item in module.__all__:
            name = f"{module.__name__}.{item}".removeprefix("wavepackets.")
            value = getattr(module, item)
            yield name
            if inspect.isclass(value):
                yield from members(name, value)
            elif inspect.isfunction(value):
                yield from parameters(name, value)


def test_released_signatures_still_hold():
    released = set(Path(__file__).with_name("released.txt").read_text("utf-8").splitlines())
    current = set(facts())
    needs = {fact for fact in released | current if " needs " in fact}
    assert len(released) > 500
    assert released - needs - current == set()
    # A parameter may become optional, but a released function may not need a new one.
    assert {fact for fact in needs - released if fact.split()[0] in released} == set()


if __name__ == "__main__":
    print("\n".join(sorted(set(facts()))))
