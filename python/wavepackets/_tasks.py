"""What the workers of a Dask cluster run. Each task can be run twice, and so survives the loss of its worker."""

import os
import shutil
import threading
from collections.abc import Mapping
from dataclasses import dataclass

from distributed import get_worker

from . import _native

# The number of a pass, that of its tasks, and the progress at its start and its end.
Pass = tuple[int, int, list[float]]


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker is sent of a job."""

    # Names the job's tasks and its scratch folders.
    token: str
    name: str
    source: str
    targets: list[str]
    settings: dict[str, object]
    # By the names of the workers.
    adapters: Mapping[object, int | str]

    def folders(self) -> list[str]:
        """One beside each target, so that a finished file only has to be renamed."""
        return [
            os.path.join(os.path.dirname(os.path.realpath(target)), f".wavepackets-{self.token}-{number}")
            for number, target in enumerate(self.targets)
        ]

    def drafts(self) -> list[str]:
        """Where each target is written."""
        pairs = zip(self.folders(), self.targets, strict=True)
        return [os.path.join(folder, "draft-" + os.path.basename(target)) for folder, target in pairs]


# This process's part in each job that is running, by the job's token and the worker's address.
_parts: dict[tuple[str, str], _native.SharedJob] = {}
_lock = threading.Lock()


def _part(job: Job) -> _native.SharedJob:
    worker = get_worker()
    with _lock:
        if (job.token, worker.address) not in _parts:
            # It is also gone for a task that starts after its job has ended, whose plan would never be dropped.
            if not os.path.isdir(job.folders()[0]):
                raise FileNotFoundError(f"a worker cannot see {job.folders()[0]}; put the target on shared storage")
            settings = job.settings | ({"adapter": job.adapters[worker.name]} if worker.name in job.adapters else {})
            threads = worker.state.nthreads
            drafts = list(zip(job.targets, job.drafts(), strict=True))
            _parts[job.token, worker.address] = _native.SharedJob(
                job.name, job.source, drafts, job.folders()[0], threads, settings
            )
        return _parts[job.token, worker.address]


def memory_limit() -> int:
    """The bytes that this worker may use, or 0 if it has no limit."""
    return int(get_worker().memory_manager.memory_limit or 0)


def step(job: Job, finished: int | None) -> tuple[Pass | None, list[tuple[str, object]], list[str]]:
    """Merges the `finished` pass. Returns the next, or else the summary, and the warnings."""
    if finished is None:
        for folder in job.folders():
            if not os.path.isdir(folder):
                os.mkdir(folder)
    return _part(job).advance(finished)


def segment(job: Job, number: int, task: int) -> list[str]:
    """Runs one task of a pass. Returns the warnings."""
    return _part(job).run_task(number, task)


def publish(job: Job) -> None:
    # The main target comes last, so that all are there once it is.
    for draft, target in reversed(list(zip(job.drafts(), job.targets, strict=True))):
        if os.path.exists(draft) or not os.path.exists(target):
            _native.publish(draft, target, bool(job.settings.get("overwrite")))


def forget(job: Job) -> None:
    """Drops this process's plan, and the job's scratch folders."""
    for key in [key for key in list(_parts) if key[0] == job.token]:
        _parts.pop(key, None)
    for folder in job.folders():
        # Under another name, it gets no more files from tasks that are still running.
        try:
            os.rename(folder, folder + "-ended")
        except OSError:
            continue
        shutil.rmtree(folder + "-ended", ignore_errors=True)
