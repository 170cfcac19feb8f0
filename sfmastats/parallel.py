"""Many independent tasks through joblib, with the same numbers on any backend."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

from sfmastats.exceptions import InputError
from sfmastats.options import check_flag

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_BATCHES = 100


class _OneBlasThread:
    """Holds BLAS to one thread until the last of this process's threads is done."""

    def __init__(self) -> None:
        self._lock, self._limits, self._users = threading.Lock(), ExitStack(), 0
        self._pools: Any = None

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            self._pools = self._pools or ThreadpoolController()
            # Some builds keep a limit for each thread, so every thread sets it.
            self._limits.enter_context(self._pools.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def _run_batch(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    # One BLAS thread each: workers don't compete, and sums round the same everywhere.
    with _ONE_BLAS_THREAD:
        return [task(item) for item in items]


def parallel_map(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None = 1,
    progress: bool = False,
    label: str = "",
) -> list[Result]:
    """Apply a task to each item, in order.

    Parameters
    ----------
    task : callable
        A function that can be pickled.
    items : sequence
        Its arguments.
    n_jobs : int or None
        As in joblib; None follows ``joblib.parallel_config``.
    progress : bool
        Whether to show a progress bar.
    label : str
        The bar's label.

    Returns
    -------
    list
    """
    from joblib import Parallel, delayed, wrap_non_picklable_objects
    from tqdm import tqdm

    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise InputError(
            f"n_jobs must be a count, or -1 for all cores, not {n_jobs!r}."
        )
    size = len(items) // _MOST_BATCHES + 1
    batches = (items[start : start + size] for start in range(0, len(items), size))
    results: list[Result] = []
    hidden = not check_flag("progress", progress)
    # Workers that are threads of this process may not be allowed to set the limit.
    with tqdm(total=len(items), desc=label, disable=hidden) as bar, _ONE_BLAS_THREAD:
        try:
            run = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # some backends, such as multiprocessing, can't stream
            run, task = Parallel(n_jobs=n_jobs), wrap_non_picklable_objects(task)
        for batch in run(delayed(_run_batch)(task, batch) for batch in batches):
            results += batch
            bar.update(len(batch))
    return results
