"""How a fit uses the processor's cores.

NumPy and SciPy each bring a BLAS whose idle threads spin, and on the small matrices of a fit the two pools lose
more in each other's way than they gain. So a fit keeps BLAS to one thread, and spends the threads that BLAS was
allowed (by OMP_NUM_THREADS, say) on its own passes over a large sample. The numbers never depend on their count.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_ROWS = 16_000
_SHARED_ROWS = 16_000
_MOST_THREADS = 4  # memory traffic limits the passes beyond this

_lock = threading.Lock()
_limit = ExitStack()
_users = 0
_allowed = 1
_pool: ThreadPoolExecutor | None = None
_this_thread = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, and restore the caller's setting when the last concurrent user is done."""
    global _users, _allowed, _pool
    with _lock:
        if not _users:
            _allowed = _MOST_THREADS
            for library in _blas().lib_controllers:
                _limit.callback(library.set_num_threads, before := library.num_threads)
                library.set_num_threads(1)
                _allowed = min(_allowed, before)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _allowed, _pool = 1, None
                _limit.close()


def run_alone(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function that must start no threads, because others work beside it."""
    before, _this_thread.alone = getattr(_this_thread, "alone", False), True
    try:
        with one_blas_thread():
            return function(*arguments)
    finally:
        _this_thread.alone = before


def _shared_pool() -> ThreadPoolExecutor:
    """Threads that last until the last user of `one_blas_thread` is done: starting them takes as long as a pass."""
    global _pool
    with _lock:
        _pool = _pool or _limit.enter_context(ThreadPoolExecutor(_allowed))
        return _pool


def _work(function: Callable[[Item], Result], item: Item) -> Result:
    _this_thread.alone = True
    return function(item)


def threaded(function: Callable[[Item], Result], items: Iterable[Item], nobs: int) -> Iterator[Result]:
    """`map`, on several threads if the sample is large. Only a few results are held at a time."""
    if nobs < _LEAST_ROWS or _allowed < 2 or getattr(_this_thread, "alone", False):
        yield from map(function, items)
        return
    with one_blas_thread():
        pool, pending = _shared_pool(), deque[Future[Result]]()
        try:
            for item in items:
                pending.append(pool.submit(_work, function, item))
                if len(pending) > 2 * _allowed:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            wait(pending)


def shares(nobs: int) -> list[slice]:
    """The rows in a few equal parts, for threads to share. The parts depend on the number of rows alone."""
    parts = 1 if nobs < _SHARED_ROWS else 2 if nobs < 10 * _SHARED_ROWS else _MOST_THREADS
    return [slice(k * nobs // parts, (k + 1) * nobs // parts) for k in range(parts)]
