"""Jobs on files, shared among the workers of a Dask cluster.

Each function takes the arguments of its namesake in `wavepackets`, and gives the result that one machine gives with
the same `memory`. It cuts every pass over the survey into tasks, and returns when the target is written. All workers
must see the files under the same paths. Samples go from worker to worker through a hidden folder beside the target,
and never through the client.

These arguments differ:
    client: A `distributed.Client`. By default it is the current one.
    memory: The bytes that each worker may use. By default they are half of the smallest worker's limit.
    adapters: The adapter of each worker that needs its own, by the worker's name.
"""

import contextlib
import itertools
import os
import uuid
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from distributed import Client, Future, get_client, wait
from numpy.typing import ArrayLike

from . import _tasks
from ._codec import Aim, split_aim
from ._errors import warn
from ._options import FileOptions, Path, Progress, Summary
from ._restoring import Mute, filling
from ._sources import file_options, summary
from ._volume import Volume

__all__ = ["compress", "decompress", "denoise", "fk", "interpolate"]

Adapters = Mapping[object, int | str] | None

# For workers that state no limit: enough for the largest segment of any job.
USUAL_MEMORY = 4 << 30
# While a pass has more tasks left than this for each worker, each gets a second one. That hides the way to the client
# and back, and shows an adaptive cluster that there is work for more.
LONG_QUEUE = 4
# The seconds after which the client looks for new workers, if no task has ended.
LOOK_INTERVAL = 1.0


def compress(
    source: Path | Volume,
    target: Path,
    *,
    client: Client | None = None,
    adapters: Adapters = None,
    **options: Unpack[Aim],
) -> Summary:
    """`wavepackets.compress` on a cluster."""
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


def fk(
    source: Path | Volume,
    target: Path,
    *,
    client: Client | None = None,
    max_dip: float | None = None,
    min_velocity: float | None = None,
    taper: float = 0.25,
    **options: Unpack[FileOptions],
) -> Summary:
    """`wavepackets.fk` on a cluster. Each gather is filtered by one worker, and so is a whole stacked cube."""
    settings = file_options(source, options) | {"max_dip": max_dip, "min_velocity": min_velocity, "taper": taper}
    return _run("fk", source, [target], settings, client, None)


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
    file = source._source if isinstance(source, Volume) else source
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
    # An adaptive cluster starts no worker until it has a task.
    first = client.submit(_tasks.memory_limit, pure=False).result()
    limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit, on_error="ignore")
    return int(min((limit // 2 for limit in [first, *limits.values()] if limit), default=USUAL_MEMORY))


class _Run:
    """The client's side of a job: it hands out the tasks of each pass, and waits for them."""

    def __init__(self, client: Client, job: _tasks.Job, progress: Progress | None) -> None:
        self.client = client
        self.job = job
        self.progress = progress
        self.done = 0.0
        # Sent once, as its mask may be large. As the result of a task, it outlives any worker.
        self.sent = client.submit(replace, job, key=f"wavepackets-job-{job.token}")
        # The tasks that have been handed out, each with the address of the worker that it is meant for.
        self.pending: dict[Future[Any], str | None] = {}
        self.warnings: dict[str, None] = {}
        self.worker_names: set[object] = set()

    def _submit(self, task: Any, key: tuple[int, ...], *arguments: object, worker: str | None = None) -> "Future[Any]":
        name = f"wavepackets-{self.job.name}-{task.__name__}-{self.job.token}"
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        future: Future[Any] = self.client.submit(task, self.sent, *arguments, key=(name, *key), **place)
        self.pending[future] = worker
        return future

    def _result(self, future: "Future[Any]") -> Any:
        result = future.result()
        # A result that is still wanted would be made again if its worker were lost.
        del self.pending[future]
        future.release()
        return result

    def _report(self, done: float) -> None:
        self.done = max(self.done, min(done, 1.0))
        if self.progress is not None:
            self.progress(self.done)

    def _free_workers(self, count: int, given: Counter[str | None]) -> list[str | None]:
        """A worker for each task that may be handed out now. The pass has `count`, of which some have been `given`."""
        workers: list[str | None] = list(self.client.nthreads()) or [None]
        left = count - given.total()
        # Dask would give a worker a task for each thread, and ours use all its threads.
        depth = 2 if left > LONG_QUEUE * len(workers) else 1
        if count <= LONG_QUEUE * len(workers):
            # In a short pass, who is quickest is mostly chance, so each worker gets an even part.
            workers = [worker for worker in workers if given[worker] * len(workers) < count]
        loads = Counter(self.pending.values())
        return [worker for load in range(depth) for worker in workers if loads[worker] <= load][:left]

    def _run_pass(self, round: int, shared: _tasks.Pass) -> None:
        number, count, (start, end) = shared
        given: Counter[str | None] = Counter()
        while given.total() < count or self.pending:
            for worker in self._free_workers(count, given):
                self._submit(_tasks.segment, (round, given.total()), number, given.total(), worker=worker)
                given[worker] += 1
            with contextlib.suppress(TimeoutError):
                wait(list(self.pending), LOOK_INTERVAL, "FIRST_COMPLETED")
            for future in [future for future in self.pending if future.done()]:
                self.warnings |= dict.fromkeys(self._result(future))
                self._report(start + (end - start) * (given.total() - len(self.pending)) / count)

    def _note_workers(self) -> None:
        if self.job.adapters:
            self.worker_names.update(self.client.run(lambda dask_worker: dask_worker.name, on_error="ignore").values())

    def to_end(self) -> Summary:
        finished = None
        for round in itertools.count():
            next_pass, figures, warnings = self._result(self._submit(_tasks.step, (round,), finished))
            self.warnings |= dict.fromkeys(warnings)
            self._note_workers()
            if next_pass is None:
                break
            self._run_pass(round, next_pass)
            finished = next_pass[0]
        for name in self.job.adapters.keys() - self.worker_names:
            known = ", ".join(sorted(map(repr, self.worker_names)))
            self.warnings[f"adapters names the worker {name!r}, which took no part; the workers are {known}"] = None
        # A warning that is turned into an error must leave no output either.
        warn(self.warnings)
        self._result(self._submit(_tasks.publish, ()))
        self._report(1.0)
        return summary(figures)

    def clear_up(self) -> None:
        for future in [*self.pending, self.sent]:
            future.release()
        # If the cluster is gone, the error that told of it matters more.
        with contextlib.suppress(Exception):
            self.client.run(_tasks.forget, self.job, on_error="ignore")
        _tasks.forget(self.job)
