"""Ctrl-C during a call. pyarrow blocks in C++, where Python cannot raise KeyboardInterrupt."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")

# A wait with no timeout would miss Ctrl-C on Windows, and wherever a library has set system calls to restart.
_WAKE_SECONDS = 0.1


def interruptible(call: Callable[[], T]) -> T:
    """Runs `call` on a worker thread. If the calling thread is interrupted, the worker is left to finish alone."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:  # noqa: BLE001 - the caller raises it
            outcome.set_exception(error)

    threading.Thread(target=run, name="backsight", daemon=True).start()
    while not outcome.done():
        wait([outcome], _WAKE_SECONDS)
    return outcome.result()
