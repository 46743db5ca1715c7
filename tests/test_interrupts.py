"""Ctrl-C raises KeyboardInterrupt wherever it falls. `validation/ctrl_c.py` is the long form."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from ecpanel import interrupts

STUDY = Path(__file__).parents[1] / "validation" / "ctrl_c.py"


@pytest.fixture
def handler(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill ends a Windows process")
def test_interrupts_at_random_moments():
    """A process of its own, since the fault was a crash."""
    command = [sys.executable, STUDY, "--tries", "18", "--models", "intercepts"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "18 of 18" in run.stdout


def test_compiled_code_finishes_before_the_interrupt_is_raised(handler):
    steps = []

    def compiled():
        signal.raise_signal(signal.SIGINT)
        steps.append("finished")

    with pytest.raises(KeyboardInterrupt):
        interrupts.call_compiled(compiled, ())
    assert steps == ["finished"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert interrupts.call_compiled(abs, (-1,)) == 1


def test_an_interrupt_that_a_library_swallows_is_not_lost(handler):
    with pytest.raises(KeyboardInterrupt), interrupts.watching(), pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_a_users_own_handler_runs(handler):
    seen = []
    signal.signal(signal.SIGINT, lambda number, frame: seen.append(number))
    interrupts.call_compiled(signal.raise_signal, (signal.SIGINT,))
    assert seen == [signal.SIGINT]


def test_workers_stop_with_the_main_thread(handler):
    with pytest.raises(KeyboardInterrupt), interrupts.watching(), interrupts.thread_pool(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        stopped = pool.submit(interrupts.call_compiled, abs, (-1,)).exception()
    assert isinstance(stopped, KeyboardInterrupt)
