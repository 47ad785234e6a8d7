"""Running independent tasks through joblib, so that no failure costs more than its own task.

joblib, Dask and tqdm are slow to import, and are imported where they are used.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from numbers import Integral
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Seed
from spbk_ts.exceptions import SPBKError
from spbk_ts.threads import run_alone

Result = TypeVar("Result")

_HOPELESS = 5  # so many tasks in a row have each killed a worker, and none has ever finished
_PATIENCE = 20.0  # seconds for which a cluster may have no worker
_LARGEST_BATCH = 50  # tasks in one message to a cluster, whose cost of a few milliseconds they then hardly feel
_BATCHES_PER_THREAD = 4  # at least, if there are enough tasks, so that the workers finish together


def _pickled(value: Any) -> bytes:
    """Also a function that was defined in a notebook, which pickle would only name."""
    from joblib import wrap_non_picklable_objects

    return pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False))


class _Job:
    """A task that returns its number with its result or exception.

    It travels as bytes and is opened inside the call, so a worker that cannot import it says so and lives.
    Its data travel with it, and are not parked on a worker that might be lost.
    """

    def __init__(self, number: int, task: Callable[[], Any] | bytes | Exception) -> None:
        self.number, self.task = number, task

    def __reduce__(self) -> tuple[Any, ...]:
        task = self.task
        try:
            task = _pickled(task) if callable(task) else task
        except Exception as error:  # pickling runs the user's code
            task = SPBKError(f"The formula's objects cannot be sent to a worker ({error}). Use n_jobs=1.")
        return _Job, (self.number, task)

    def _open(self) -> Callable[[], Any]:
        if isinstance(self.task, Exception):
            raise self.task
        try:
            return pickle.loads(self.task) if isinstance(self.task, bytes) else self.task
        except Exception as error:  # importing runs the user's code
            raise SPBKError(f"A worker cannot import what the formula uses ({error}). Install it there.") from None

    def __call__(self) -> tuple[int, Any]:
        try:
            return self.number, run_alone(self._open())
        except Exception as error:  # whatever befalls one task must not lose the others
            return self.number, error


def _pickled_outcome(outcome: Any) -> bytes:
    """On a worker, pickle refuses what was defined in a notebook. For all else it is the faster way."""
    try:
        return pickle.dumps([outcome], pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError):
        return _pickled([outcome])


def _run_batch(jobs: list[_Job]) -> list[tuple[int, bytes]]:
    """Each outcome travels as bytes of its own, so that one which cannot travel costs none of the others."""
    found = []
    for job in jobs:
        number, outcome = job()
        try:
            found.append((number, _pickled_outcome(outcome)))
        except Exception as error:  # pickling runs the user's code
            found.append((number, _pickled([SPBKError(f"The result cannot be sent from the worker ({error}).")])))
    return found


def _received(content: bytes) -> Any:
    try:
        return pickle.loads(content)[0]
    except Exception as error:  # unpickling runs the user's code
        return SPBKError(f"The worker's result cannot be read ({error}).")


def _on_cluster(client: Any, jobs: list[_Job]) -> Iterator[tuple[int, Any]]:
    """Straight through Dask's client: joblib's backend waits for ever for a task that keeps killing workers."""
    import asyncio

    from distributed import KilledWorker, wait

    threads = sum(client.nthreads().values()) or 1
    size = min(max(len(jobs) // (threads * _BATCHES_PER_THREAD), 1), _LARGEST_BATCH)
    batches = [partial(_run_batch, jobs[first : first + size]) for first in range(0, len(jobs), size)]
    waiting = {client.submit(batch, key=f"spbk_ts-{uuid4().hex}") for batch in batches}
    staffed = time.monotonic()
    try:
        while waiting:
            with suppress(TimeoutError, asyncio.TimeoutError):
                wait(waiting, timeout=1, return_when="FIRST_COMPLETED")
            for future in (ready := [future for future in waiting if future.done()]):
                waiting.remove(future)
                with suppress(KilledWorker, CancelledError, asyncio.TimeoutError, TimeoutError):
                    yield from ((number, _received(content)) for number, content in future.result(timeout=_PATIENCE))
            if ready or client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > _PATIENCE:
                lost = SPBKError(f"The Dask cluster has had no worker for {_PATIENCE:g} seconds.")
                yield from ((job.number, lost) for job in jobs)
                return
    finally:
        client.cancel(list(waiting))


@contextmanager
def _off_the_workers_pool() -> Iterator[None]:
    """A Dask task that waits for others must give up its thread, or they may never get one."""
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:  # this is no task
        yield
        return
    with worker_client():
        yield


def _attempt(jobs: list[_Job], n_jobs: int | None) -> Iterator[tuple[int, Any]]:
    """The outcomes as they arrive. Those that were lost with a worker are left out."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend()
    if hasattr(backend, "client") and n_jobs != 1:
        with _off_the_workers_pool():
            yield from _on_cluster(backend.client, jobs)
        return
    options: dict[str, Any] = {"return_as": "generator_unordered"}
    if type(backend).__name__ == "MultiprocessingBackend":  # its pool waits for ever for a worker that has died
        options["backend"], n_jobs = "loky", configured if n_jobs is None else n_jobs
    elif not getattr(backend, "supports_return_generator", False):
        options = {}
    with suppress(BrokenExecutor):
        yield from Parallel(n_jobs, **options)(delayed(job)() for job in jobs)


def _outcomes(jobs: Mapping[int, _Job], n_jobs: int | None) -> Iterator[tuple[int, Any]]:
    """An outcome for every job. After a worker's death the oldest unfinished jobs run alone, until one kills again."""
    pending, finished, deaths, alone = dict(jobs), 0, 0, 0
    while pending:
        batch = list(pending.values())[: 1 if alone else None]
        for number, outcome in _attempt(batch, n_jobs):
            if pending.pop(number, None) is not None:
                finished += 1
                yield number, outcome
        if not alone:
            alone = 16
        elif batch[0].number in pending:
            deaths += 1
            error = SPBKError("Its worker died, also when it ran alone. It may need more memory than the worker has.")
            for number in list(pending) if deaths >= _HOPELESS and not finished else [batch[0].number]:
                del pending[number]
                yield number, error
            alone = 0 if finished else alone
        else:
            alone -= 1


def run(
    tasks: Sequence[Callable[[], Result]], n_jobs: int | None, progress: bool, label: str
) -> list[Result | Exception]:
    """Each task's result or exception, in order, from joblib's active backend.

    Each task runs on one thread, so workers do not compete and the numbers do not depend on `n_jobs`.
    """
    from tqdm import tqdm

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SPBKError(f"n_jobs must be None, a number of workers, or -1 for all cores, not {n_jobs!r}.")
    outcomes = _outcomes({number: _Job(number, task) for number, task in enumerate(tasks)}, n_jobs)
    found = dict(iter(tqdm(outcomes, label, len(tasks), leave=False, disable=not progress)))
    return [found[number] for number in range(len(tasks))]


def spawn(rng: Seed, count: int) -> list[Any]:
    """Independent seeds, one for each task."""
    return np.random.SeedSequence(arguments.generator(rng).integers(2**63, size=2)).spawn(count)
