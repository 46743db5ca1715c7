"""Progress bars and the note on compiling. They go to terminals and notebooks, never into logs."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from numba.core import event

from ecpanel.interrupts import watching

_DELAY, _REFRESH = 2.0, 0.2  # seconds of work before a bar appears, and between its updates
_COMPILING = "ecpanel is compiling its routines. This happens once; later runs reuse the result."


def is_watched() -> bool:
    """Tell whether someone sees the error stream as it is written."""
    stream = sys.stderr
    if type(stream).__module__.startswith(("ipykernel", "marimo")):
        return True
    return not getattr(stream, "closed", True) and stream.isatty()


class _Compilation(event.Listener):
    """Times compilation, and announces the first of this package's kernels."""

    def __init__(self) -> None:
        self._seconds, self._depth, self._start, self._announced = 0.0, 0, 0.0, False

    def other_time(self) -> float:
        """Read a clock that stands still during compilation."""
        return (self._start if self._depth else time.monotonic()) - self._seconds

    def on_start(self, event: Any) -> None:
        if not self._depth:
            self._start = time.monotonic()
        self._depth += 1
        ours = str(event.data["dispatcher"].py_func.__module__).startswith("ecpanel.")
        if ours and not self._announced and is_watched():
            self._announced = True
            print(_COMPILING, file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._seconds += time.monotonic() - self._start


_COMPILATION = _Compilation()
event.register("numba:compile", _COMPILATION)


class Task:
    """Some work of `total` steps, or of unknown length."""

    def __init__(self, name: str, total: int | None) -> None:
        self.done = 0
        self._name, self._total, self._ended = name, total, threading.Event()

    def _draw(self, start: float) -> None:
        """Show a bar once the work has run for a while. The work need not stop for that."""
        while _COMPILATION.other_time() - start < _DELAY:
            if self._ended.wait(_REFRESH):
                return
        from tqdm import tqdm

        layout = None if self._total else "{desc}: {elapsed}"
        options = {"total": self._total, "initial": self.done, "bar_format": layout}
        with tqdm(desc=self._name, miniters=0, leave=False, **options) as bar:
            while not self._ended.wait(_REFRESH):
                bar.update(self.done - bar.n)

    @contextmanager
    def drawn(self) -> Iterator[None]:
        """Keep the bar up to date from a thread of its own."""
        thread = threading.Thread(target=self._draw, args=[_COMPILATION.other_time()], daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._ended.set()
            thread.join()


_BUSY = ContextVar("busy", default=False)


@contextmanager
def task(name: str, total: int | None = None, shown: bool = True) -> Iterator[Task]:
    """Run some work, which counts its steps in `done`. Within another task it has no bar."""
    current, shown = Task(name, total), shown and not _BUSY.get() and is_watched()
    token = _BUSY.set(True)
    try:
        with watching(), current.drawn() if shown else nullcontext():
            yield current
    finally:
        _BUSY.reset(token)
