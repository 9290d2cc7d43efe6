"""Jobs on files, shared among the workers of a Dask cluster.

Each function takes the arguments of its namesake in `wavepackets`, and gives the result that one machine gives with
the same `memory`. It runs a task for each segment, and returns when the target is written. All workers must see the
files under the same paths. Samples go from worker to worker through a hidden folder beside the target, and never
through the client.

These arguments differ:
    client: A `distributed.Client`. By default it is the current one.
    memory: The bytes that each worker may use. By default they are half of the smallest worker's limit.
    adapters: The adapter of each worker that needs its own, by the worker's name.
"""

import contextlib
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from distributed import Client, Future, as_completed, get_client
from numpy.typing import ArrayLike

from . import _tasks
from ._codec import Aim, split_aim
from ._errors import warn
from ._options import FileOptions, Path, Progress, Summary
from ._restoring import Mute, filling
from ._sources import file_of, file_options, summary
from ._volume import Volume

__all__ = ["compress", "decompress", "denoise", "interpolate"]

Adapters = Mapping[object, int | str] | None

# For workers that state no limit: enough for the largest segment of any job.
USUAL_MEMORY = 4 << 30


def compress(
    source: Path | Volume,
    target: Path,
    *,
    client: Client | None = None,
    adapters: Adapters = None,
    **options: Unpack[Aim],
) -> Summary:
    """`wavepackets.compress` on a cluster. The workers share the first pass too."""
    aim, others = split_aim(dict(options))
    return _run("compress", source, [target], file_options(source, others) | aim, client, adapters)


def decompress(
    source: Path | Volume,
    target: Path,
    *,
    client: Client | None = None,
    adapters: Adapters = None,
    **options: Unpack[FileOptions],
) -> Summary:
    """`wavepackets.decompress` on a cluster."""
    return _run("decompress", source, [target], file_options(source, options), client, adapters)


def denoise(
    source: Path | Volume,
    target: Path,
    *,
    client: Client | None = None,
    adapters: Adapters = None,
    strength: float = 1.0,
    mutes: Iterable[Mute] = (),
    removed: Path | None = None,
    **options: Unpack[FileOptions],
) -> Summary:
    """`wavepackets.denoise` on a cluster."""
    settings = file_options(source, options) | {"strength": strength, "mutes": list(mutes)}
    return _run("denoise", source, [target] if removed is None else [target, removed], settings, client, adapters)


def interpolate(
    source: Path | Volume,
    target: Path,
    *,
    client: Client | None = None,
    adapters: Adapters = None,
    missing: ArrayLike | None = None,
    rounds: int = 20,
    factor: int | Sequence[int] = 1,
    **options: Unpack[FileOptions],
) -> Summary:
    """`wavepackets.interpolate` on a cluster."""
    settings = file_options(source, options) | filling(missing, rounds, factor)
    return _run("interpolate", source, [target], settings, client, adapters)


def _run(
    name: str,
    source: Path | Volume,
    targets: list[Path],
    settings: dict[str, Any],
    client: Client | None,
    adapters: Adapters,
) -> Summary:
    file = file_of(source) if isinstance(source, Volume) else source
    if not isinstance(file, str | os.PathLike):
        raise TypeError("a cluster works on files that all its workers see; save the array, and give its path")
    client = client or get_client()
    progress = settings.pop("progress", None)
    if settings.get("memory") is None:
        settings["memory"] = _memory_of(client)
    paths = [os.path.abspath(target) for target in targets]
    job = _tasks.Job(uuid.uuid4().hex, name, os.path.abspath(file), paths, settings, dict(adapters or {}))
    run = _Run(client, job, progress)
    try:
        return run.to_end()
    finally:
        run.clear_up()


def _memory_of(client: Client) -> int:
    client.wait_for_workers(1)
    limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit, on_error="ignore")
    return int(min((limit // 2 for limit in limits.values() if limit), default=USUAL_MEMORY))


class _Run:
    """The client's side of a job: it submits the tasks of each round, and waits for them."""

    def __init__(self, client: Client, job: _tasks.Job, progress: Progress | None) -> None:
        self.client = client
        self.job = job
        self.progress = progress
        # Sent once, as its mask may be large. As the result of a task, it outlives any worker.
        self.sent = client.submit(replace, job, key=f"wavepackets-job-{job.token}")
        self.pending: list[Future[Any]] = []
        self.warnings: dict[str, None] = {}

    def _submit(self, task: Any, *numbers: int) -> "Future[Any]":
        key = (f"wavepackets-{self.job.name}-{task.__name__}-{self.job.token}", *numbers)
        self.pending.append(self.client.submit(task, self.sent, *numbers, key=key))
        return self.pending[-1]

    def _release(self) -> None:
        # A result that is still wanted would be made again if its worker were lost.
        for future in self.pending:
            future.release()
        self.pending = []

    def _report(self, round: int, share: float) -> None:
        if self.progress is not None:
            # Compression reads in its first round, which is quick, and seldom needs more than two.
            ends = [0.0, 0.1, 0.95] if self.job.name == "compress" else [0.0, 0.95]
            start = ends[min(round, len(ends) - 1)]
            self.progress(start + share * (ends[min(round + 1, len(ends) - 1)] - start))

    def to_end(self) -> Summary:
        round = 0
        while True:
            count, figures, warnings = self._submit(_tasks.step, round).result()
            self.warnings |= dict.fromkeys(warnings)
            self._release()
            if figures is not None:
                break
            futures = [self._submit(_tasks.segment, round, number) for number in range(count)]
            for done, future in enumerate(as_completed(futures), 1):
                self.warnings |= dict.fromkeys(future.result())
                future.release()
                self._report(round, done / count)
            self._release()
            round += 1
        # A warning that is turned into an error must leave no output either.
        warn(self.warnings)
        self._submit(_tasks.publish).result()
        if self.progress is not None:
            self.progress(1.0)
        return summary(figures)

    def clear_up(self) -> None:
        self._release()
        self.sent.release()
        # If the cluster is gone, the error that told of it matters more.
        with contextlib.suppress(Exception):
            self.client.run(_tasks.forget, self.job, on_error="ignore")
        _tasks.forget(self.job)
