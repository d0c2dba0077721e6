"""Threads and progress bars."""

import contextlib
import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from ._checks import check_choice

Item = TypeVar("Item")
Result = TypeVar("Result")


def count_threads(n_jobs: int | None) -> int:
    """Read `n_jobs` as joblib does, except that None means every core."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__")):
        raise ValueError(f"n_jobs must be None or a whole number, not {n_jobs!r}.")
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Use 1 for one thread or None for every core.")
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    return max(1, _cores() + 1 + (n_jobs or -1))


@functools.cache
def _cores() -> int:
    import joblib

    return joblib.cpu_count()


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController()


class SharedSetting:
    """A setting of the whole process, which holds from the first thread in to the last one out."""

    def __init__(self, setting: Callable[[], contextlib.AbstractContextManager]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._users = 0
        self._stack = contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._setting())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


# With BLAS on one thread, sums are added in one order on every machine. And its other threads,
# which spin for a while after any work, leave the cores to ours.
single_threaded_blas = SharedSetting(lambda: _controller().limit(limits=1, user_api="blas"))


def map_threads(
    func: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    """Yield results in order, with few tasks in flight so that Ctrl-C stops the work."""
    if threads == 1 or len(items) <= 1:
        yield from map(func, items)
        return
    pool = ThreadPoolExecutor(threads)
    running: deque[Future[Result]] = deque()
    n_own = int(len(items) <= threads)  # rather than wait for one more thread to start
    try:
        for item in items[n_own:]:
            running.append(pool.submit(func, item))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        yield from map(func, items[:n_own])
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def check_running(n_jobs: int | None, progress: bool | str) -> None:
    count_threads(n_jobs)
    check_choice("progress", progress, ("auto", True, False))


def with_progress(
    steps: Iterable[Item], total: int | None, label: str, progress: bool | str
) -> Iterable[Item]:
    """Wrap steps in a bar; "auto" shows it only for slow runs that someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if progress is False or (progress == "auto" and not watched):
        return steps
    from tqdm.auto import tqdm

    shown = {"delay": 1.0, "leave": False} if progress == "auto" else {}
    return tqdm(iter(steps), total=total, desc=label, **shown)
