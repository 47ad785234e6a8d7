"""How a fit uses the processor's cores.

NumPy and SciPy each bring a BLAS whose idle threads spin, and on the small matrices of a fit the two pools lose
more in each other's way than they gain. So a fit keeps BLAS to one thread, and spends the threads that BLAS was
allowed (by OMP_NUM_THREADS, say) on its own passes over a large sample. The numbers never depend on their count.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_ROWS = 16_000
_SHARED_ROWS = 16_000
_MOST_THREADS = 4  # memory traffic limits the passes beyond this

_this_thread = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Cores:
    """What the process's fits share: who is `using` one BLAS thread, the settings from `before`, and a pool."""

    def __init__(self) -> None:
        self.lock, self.using = threading.Lock(), set[object]()
        self.before: list[tuple[Any, int]] = []
        self.pool: ThreadPoolExecutor | None = None

    def enter(self, user: object) -> None:
        global _allowed
        with self.lock:
            self.using.add(user)
            if not self.before:
                self.before = [(library, library.num_threads) for library in _blas().lib_controllers]
                _allowed = min([_MOST_THREADS, *(count for _, count in self.before)])
                for library, _ in self.before:
                    library.set_num_threads(1)

    def leave(self, user: object) -> None:
        """It can be called again, and for a user that never entered, so an interrupt at any point does no harm."""
        with self.lock:
            self.using.discard(user)
            if not self.using:
                self.restore()
                if self.pool is not None:
                    self.pool.shutdown(wait=False, cancel_futures=True)
                self.pool = None

    def restore(self) -> None:
        global _allowed
        for library, count in self.before:
            library.set_num_threads(count)
        self.before, _allowed = [], 1

    def shared_pool(self) -> ThreadPoolExecutor:
        """Threads that last until the last user is done: starting them takes as long as a pass."""
        with self.lock:
            self.pool = self.pool or ThreadPoolExecutor(_allowed)
            return self.pool


_allowed = 1
_cores = _Cores()


def _after_fork() -> None:
    """The child has none of the parent's other threads: not their fits, nor the pool, nor whoever held the lock."""
    global _cores
    _cores.restore()
    _cores, _this_thread.inside = _Cores(), False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, and restore the caller's setting when the last thread that does so is done."""
    if getattr(_this_thread, "inside", False):
        yield
        return
    user = threading.get_ident()  # should an interrupt ever leave it entered, its next fit mends that
    try:
        _cores.enter(user)
        _this_thread.inside = True
        yield
    finally:
        try:
            _this_thread.inside = False
            _cores.leave(user)
        except KeyboardInterrupt:
            _cores.leave(user)
            raise


def run_alone(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function that must start no threads, because others work beside it."""
    before, _this_thread.alone = getattr(_this_thread, "alone", False), True
    try:
        with one_blas_thread():
            return function(*arguments)
    finally:
        _this_thread.alone = before


def _work(function: Callable[[Item], Result], item: Item) -> Result:
    _this_thread.alone = True
    return function(item)


def threaded(function: Callable[[Item], Result], items: Iterable[Item], nobs: int) -> Iterator[Result]:
    """`map`, on several threads if the sample is large and the caller is within `one_blas_thread`.

    Only a few results are held at a time. It holds no setting itself: a traceback can keep a generator alive.
    """
    may_share = getattr(_this_thread, "inside", False) and not getattr(_this_thread, "alone", False)
    if nobs < _LEAST_ROWS or _allowed < 2 or not may_share:
        yield from map(function, items)
        return
    pool, pending = _cores.shared_pool(), deque[Future[Result]]()
    try:
        for item in items:
            pending.append(pool.submit(_work, function, item))
            if len(pending) > 2 * _allowed:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def shares(nobs: int) -> list[slice]:
    """The rows in a few equal parts, for threads to share. The parts depend on the number of rows alone."""
    parts = 1 if nobs < _SHARED_ROWS else 2 if nobs < 10 * _SHARED_ROWS else _MOST_THREADS
    return [slice(k * nobs // parts, (k + 1) * nobs // parts) for k in range(parts)]
