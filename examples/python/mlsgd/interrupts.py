"""Turns Ctrl-C into a request to stop, so that a run can keep its result."""

from __future__ import annotations

import signal
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Callable, Iterator

from .native import core

# The commands share one flag for stopping.
TURN = threading.Lock()


def stoppable_command(command: Callable[[], int]) -> tuple[int, bool]:
    """Its exit status, and whether Ctrl-C came. It runs on another thread, since Python handles
    signals only while its own code runs or waits."""
    state = threading.Lock()
    running = wanted = False

    def run() -> int:
        nonlocal running
        with TURN:
            with state:
                running = True
                core.stop_commands(wanted)
            try:
                return command()
            finally:
                with state:
                    running = False

    def stop() -> None:
        nonlocal wanted
        with state:
            wanted = True
            if running:
                core.stop_commands(True)

    status = None
    with ThreadPoolExecutor(1, "mlsgd") as thread:
        try:
            status = thread.submit(run)
            # With a timeout, so that a signal which another thread received is seen too.
            while not status.done():
                wait([status], timeout=0.1)
        except BaseException as reason:
            stop()
            if not isinstance(reason, KeyboardInterrupt) or status is None:
                raise
    return status.result(), wanted


@contextmanager
def stopping_on_interrupt(stop: Callable[[], None]) -> Iterator[None]:
    """Within it, the first Ctrl-C calls `stop`, and the second raises. A user's handler stays."""
    if (threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler):
        yield
        return

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
