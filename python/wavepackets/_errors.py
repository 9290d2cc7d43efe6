"""The exceptions and the warning that Python has no kind for."""

import inspect
import warnings
from collections.abc import Iterable


class DamagedFileError(ValueError):
    """A file ends early, fails a checksum or contradicts itself."""


class DeviceError(RuntimeError):
    """The back end that was asked for is absent, or its GPU has failed."""


class WavepacketsWarning(UserWarning):
    """Something was odd about the data, or had to be guessed or left out. The message gives the remedy."""


def warn(messages: Iterable[str]) -> None:
    """Gives each warning at the user's own line."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level += 1
    for message in messages:
        warnings.warn(message, WavepacketsWarning, stacklevel=level)
