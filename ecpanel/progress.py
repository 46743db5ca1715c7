"""Bars for long work and for compiling. They go to terminals and notebooks, never into logs."""

from __future__ import annotations

import sys
import threading
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from numba.core import event

from ecpanel.interrupts import watching

_DELAY, _REFRESH = 2.0, 0.2  # seconds of work before a bar appears, and between its updates
_COMPILING = "ecpanel is compiling, once for this installation"


def is_watched() -> bool:
    """Tell whether someone sees the error stream as it is written."""
    stream = sys.stderr
    if type(stream).__module__.startswith(("ipykernel", "marimo")):
        return True
    return not getattr(stream, "closed", True) and stream.isatty()


class Task:
    """Some work of `total` steps, or of unknown length."""

    def __init__(self, name: str, total: int | None) -> None:
        self.done, self.total = 0, total
        self.spent: dict[Hashable, float] = defaultdict(float)  # seconds, by what took them
        self._name, self._ended = name, threading.Event()

    def _draw(self, delay: float) -> None:
        """Show a bar once the work has run for a while. The work need not stop for that."""
        if self._ended.wait(delay):
            return
        from tqdm import tqdm

        layout = None if self.total else "{desc}: {elapsed}"
        options = {"total": self.total, "initial": self.done, "bar_format": layout}
        with tqdm(desc=self._name, miniters=0, leave=False, **options) as bar:
            while not self._ended.wait(_REFRESH):
                bar.update(self.done - bar.n)

    @contextmanager
    def drawn(self, delay: float) -> Iterator[None]:
        """Keep the bar up to date from a thread of its own."""
        thread = threading.Thread(target=self._draw, args=[delay], daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._ended.set()
            thread.join()


_CURRENT: ContextVar[Task | None] = ContextVar("task", default=None)


@contextmanager
def task(name: str, total: int | None = None, shown: bool = True) -> Iterator[Task]:
    """Run some work, which counts its steps in `done`. Within another task it has no bar."""
    current, shown = Task(name, total), shown and _CURRENT.get() is None and is_watched()
    token = _CURRENT.set(current)
    try:
        with watching(), current.drawn(_DELAY) if shown else nullcontext():
            yield current
    finally:
        _CURRENT.reset(token)


def charge(account: Hashable, seconds: float) -> None:
    """Note that something has taken this time in the present task."""
    if (current := _CURRENT.get()) is not None:
        current.spent[account] += seconds


def still_to_spend(account: Hashable) -> float:
    """Return the time that it will take in the task's further steps, at the same rate."""
    current = _CURRENT.get()
    if current is None or current.total is None:
        return 0.0
    return current.spent[account] * (current.total / (current.done + 1) - 1)


class _CompilingBar(event.Listener):
    """Shows a bar while numba compiles one of this package's kernels. It does one at a time."""

    def __init__(self) -> None:
        self._depth, self._bar = 0, ExitStack()

    def on_start(self, event: Any) -> None:
        self._depth += 1
        ours = str(event.data["dispatcher"].py_func.__module__).startswith("ecpanel.")
        if self._depth == 1 and ours and is_watched():
            self._bar.enter_context(Task(_COMPILING, None).drawn(0.0))

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._bar.close()


event.register("numba:compile", _CompilingBar())
