"""Running independent tasks through joblib, with a progress bar."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from spbk_ts import arguments
from spbk_ts._typing import Seed
from spbk_ts.exceptions import SPBKError
from spbk_ts.threads import run_alone

Result = TypeVar("Result")


def run(tasks: Sequence[Callable[[], Result]], n_jobs: int | None, progress: bool, label: str) -> list[Result]:
    """The tasks' results in order, from joblib's active backend.

    Each task runs on one thread, so workers do not compete and the numbers do not depend on `n_jobs`.
    Its data travel inside the callable: the Dask backend parks large *arguments* on a single worker, and they
    would be lost with it.
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SPBKError(f"n_jobs must be None, a number of workers, or -1 for all cores, not {n_jobs!r}.")
    results = Parallel(n_jobs, return_as="generator")(delayed(partial(run_alone, task))() for task in tasks)
    return list(tqdm(results, label, len(tasks), leave=False, disable=not progress))


def spawn(rng: Seed, count: int) -> list[Any]:
    """Independent seeds, one for each task."""
    return np.random.SeedSequence(arguments.generator(rng).integers(2**63, size=2)).spawn(count)
