"""Ctrl-C and SIGTERM, held until a moment at which no update is half made."""

import _thread
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A cluster kills a job soon after it has asked it to end, so the wait for a report is short.
_PATIENCE = 5.0


class InterruptHandler:
    """While ``holding``, a first signal only sets ``asked``. Any other raises KeyboardInterrupt."""

    def __init__(self) -> None:
        self.holding = self.asked = False
        self._timer = threading.Timer(_PATIENCE, _interrupt)
        self._timer.daemon = True
        self._training, self._process = True, os.getpid()

    @contextmanager
    def listening(self) -> Iterator["InterruptHandler"]:
        main = threading.current_thread() is threading.main_thread()
        signals = (signal.SIGINT, signal.SIGTERM) if main else ()
        before = {each: signal.signal(each, self._receive) for each in signals}
        try:
            yield self
        finally:
            self._timer.cancel()
            for each, handler in before.items():
                signal.signal(each, signal.SIG_DFL if handler is None else handler)

    def training_ended(self) -> None:
        """What is left is to evaluate and save, which a first signal must not cut short."""
        self.holding, self._training = True, False
        self._timer.cancel()

    def _receive(self, number: int, _: Any) -> None:
        if os.getpid() != self._process:
            # An agent's forked worker inherits this handler, and must still end when told to.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        if self.asked or not self.holding:
            raise KeyboardInterrupt
        self.asked = True
        if self._training:
            self._timer.start()


def _interrupt() -> None:
    if hasattr(signal, "pthread_kill"):
        # A real signal also ends a sleep.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()
