"""This package's own threads, and the limit that keeps BLAS from starting any for small products.

They gain nothing there, and on a busy machine each product waits for a thread that is not running.

A library's limit is either each thread's own or the whole process's, and threadpoolctl may let only
the thread that lowered a shared one raise it again. So each thread undoes exactly what it did: one
that finds a limit lowered, or cannot lower it, leaves it alone.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

from ecpanel.interrupts import thread_pool

_THREADS_FROM = 800  # the order of a matrix whose products repay threads
_LOCK = threading.RLock()
Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _change(library: Any, count: int) -> bool:
    """Set a library's number of threads, and say whether that had an effect."""
    library.set_num_threads(count)
    return bool(library.num_threads == count)


@contextmanager
def one_thread() -> Iterator[None]:
    """Give the calling thread one BLAS thread."""
    lowered = []
    try:
        with _LOCK:
            for library in _blas().lib_controllers:
                if (count := library.num_threads or 1) > 1 and _change(library, 1):
                    lowered.append((library, count))
        yield
    finally:
        with _LOCK:
            for library, count in lowered:
                if library.num_threads == 1:  # or else the user has since chosen another
                    _change(library, count)
            if lowered:
                with _blas().limit(limits=None):
                    pass  # the end of a block is what lets other threads set limits again


def threads_for(order: float) -> AbstractContextManager[None]:
    """Return the context for work on matrices of at most this order."""
    return one_thread() if order < _THREADS_FROM else nullcontext()


def cores() -> int:
    """Return the number of threads to use, which NUMBA_NUM_THREADS sets."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def in_parallel(
    function: Callable[[Item, threading.Event], Result], items: Sequence[Item], length: int
) -> list[Result]:
    """Call a function on each item. It should soon return once the event is set, as on Ctrl-C.

    Its work is on vectors of that `length`. On short ones, threads would only wait for the GIL.
    """
    stop, threads = threading.Event(), min(cores(), len(items))
    if threads <= 1 or length < _THREADS_FROM:
        return [function(item, stop) for item in items]

    def in_worker(item: Item) -> Result:
        with one_thread():  # some libraries have a limit for each thread
            return function(item, stop)

    pool = thread_pool(threads)
    with one_thread():
        try:
            return list(pool.map(in_worker, items))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
