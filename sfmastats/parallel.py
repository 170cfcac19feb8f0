"""Many independent tasks through joblib, with the same numbers on any backend."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from operator import length_hint
from typing import Any, TypeVar

from sfmastats.exceptions import InputError
from sfmastats.options import check_flag

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_BATCHES = 100
_SECONDS_BETWEEN_LINES = 60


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


def _can_redraw() -> bool:
    """Whether someone is watching, in a terminal, a notebook or an editor's console."""
    try:
        if sys.stderr.isatty():
            return True
    except (AttributeError, ValueError):  # a stream that is partial, or closed
        return False
    consoles = ("ipykernel", "idlelib", "marimo", "pyodide")
    return type(sys.stderr).__module__.startswith(consoles)


def with_progress(
    items: Iterable[Item], label: str, total: int | None = None
) -> Iterator[Item]:
    """Yield the items, and show how many are done, unless TQDM_DISABLE is set.

    A log file gets no bar, but a line each minute and one at the end.
    """
    from tqdm import tqdm

    total = length_hint(items) if total is None else total
    is_off = os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
    if is_off or sys.stderr is None:
        yield from items
    elif _can_redraw():
        yield from tqdm(items, label, total, disable=False)
    else:
        start = written = time.monotonic()
        for done, item in enumerate(items, start=1):
            yield item
            now = time.monotonic()
            if done == total or now - written >= _SECONDS_BETWEEN_LINES:
                line = tqdm.format_meter(done, total, now - start, 0, label)
                print(line, file=sys.stderr, flush=True)
                written = now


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

    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise InputError(
            f"n_jobs must be a count, or -1 for all cores, not {n_jobs!r}."
        )
    size = len(items) // _MOST_BATCHES + 1
    batches = (items[start : start + size] for start in range(0, len(items), size))
    progress = check_flag("progress", progress)
    # Workers that are threads of this process may not be allowed to set the limit.
    with _ONE_BLAS_THREAD:
        try:
            run = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # some backends, such as multiprocessing, can't stream
            run, task = Parallel(n_jobs=n_jobs), wrap_non_picklable_objects(task)
        done = run(delayed(_run_batch)(task, batch) for batch in batches)
        results: Iterable[Result] = chain.from_iterable(done)
        return list(with_progress(results, label, len(items)) if progress else results)
