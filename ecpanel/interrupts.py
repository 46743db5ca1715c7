"""Ctrl-C, and other signals whose handlers raise, kept out of compiled code.

numba calls Python to hand back an array or a named tuple, and does not check that the call
succeeded. A handler that raises just then ends the interpreter. So while compiled code is running
the exception is kept, and it is raised as soon as that is safe.
"""

from __future__ import annotations

import contextvars
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

import numba
from numba.core import event

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)
]


class _Work(threading.local):
    """What the handlers have raised during a thread's present work; None between works."""

    raised: list[BaseException] | None = None


_WORK = _Work()


def _enter(compiled: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Mark the stack, so that a handler can see that it interrupts compiled code."""
    return compiled(*arguments)


def _handle(
    original: Callable[..., Any], raised: list[BaseException], number: int, frame: FrameType | None
) -> None:
    try:
        original(number, frame)
    except BaseException as exception:
        raised.append(exception)  # in any case, since a finaliser or a callback would swallow it
        if all(caller.f_code is not _enter.__code__ for caller, _ in traceback.walk_stack(frame)):
            raise


def raise_pending() -> None:
    """Raise what a signal's handler has raised during the present work, if anything."""
    if _WORK.raised:
        raise _WORK.raised[0]


@contextmanager
def watching() -> Iterator[None]:
    """Stand in for the signals' handlers during some work. Only the main thread runs any."""
    if _WORK.raised is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    originals = {number: signal.getsignal(number) for number in _SIGNALS}
    handlers = {number: handler for number, handler in originals.items() if callable(handler)}
    raised: list[BaseException] = []
    try:
        _WORK.raised = raised
        for number, handler in handlers.items():
            signal.signal(number, partial(_handle, handler, raised))
        yield
    finally:
        _WORK.raised = None
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised:
            raise raised[0]


def call_compiled(compiled: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call compiled code, and then raise any interrupt that arrived meanwhile."""
    if _WORK.raised is None:
        with watching():
            return _enter(compiled, arguments)
    result = _enter(compiled, arguments)
    raise_pending()
    return result


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Return threads that share the present work's context, and that its interrupt stops too."""
    raised, context = _WORK.raised, contextvars.copy_context()

    def join_the_work() -> None:
        _WORK.raised = raised
        for variable, value in context.items():
            variable.set(value)

    return ThreadPoolExecutor(threads, initializer=join_the_work)


def allow_interrupt() -> None:
    """Let Ctrl-C stop a kernel here."""
    with numba.objmode():
        raise_pending()


class _BetweenPasses(event.Listener):
    """Lets an interrupt stop the compiler where it is ready for an error."""

    def on_start(self, event: Any) -> None:
        raise_pending()

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:run_pass", _BetweenPasses())
