"""Keep BLAS from starting threads for small products.

They gain nothing there, and on a busy machine each product waits for a thread that is not running.
"""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

from threadpoolctl import ThreadpoolController

_THREADS_FROM = 800  # the order of a matrix whose products repay threads


class _OneThread:
    """The limit is the whole process's, so it holds from the first entry to the last exit."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @cached_property
    def _libraries(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


ONE_THREAD = _OneThread()


def threads_for(order: float) -> AbstractContextManager[None]:
    """Return the context for work on matrices of at most this order."""
    return ONE_THREAD if order < _THREADS_FROM else nullcontext()
