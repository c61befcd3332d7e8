"""Ctrl-C and SIGTERM, deferred to a moment at which no update of the policy is half made."""

import _thread
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A cluster kills a job soon after it has asked it to end, so the wait for a report is short.
_WAIT_SECONDS = 5.0


class InterruptHandler:
    """Decides when a signal becomes a ``KeyboardInterrupt``, as a run goes through its stages.

    1. Before the agent's first report there is nothing to keep, so it does at once.
    2. After that, it does at the next report, or after five seconds if none comes.
    3. Once training has ended it does not, so that the run is evaluated and saved.

    A second signal always does at once.
    """

    def __init__(self) -> None:
        self._has_policy = False
        self._is_training = True
        self.was_signalled = False
        self._pid = os.getpid()
        self._timer = threading.Timer(_WAIT_SECONDS, _interrupt_main_thread)
        self._timer.daemon = True

    @contextmanager
    def installed(self) -> Iterator["InterruptHandler"]:
        """Handle both signals within the block. Python lets only the main thread do so."""
        old_handlers = {}
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                old_handlers[number] = signal.signal(number, self._on_signal)
        try:
            yield self
        finally:
            self._timer.cancel()
            for number, handler in old_handlers.items():
                # None stands for a handler that was not set from Python.
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def on_report(self) -> None:
        """The agent has reported a policy, so this is a safe moment to stop it."""
        self._has_policy = True
        if self.was_signalled:
            raise KeyboardInterrupt

    def on_training_end(self) -> None:
        self._has_policy = True
        self._is_training = False
        self._timer.cancel()

    def _on_signal(self, number: int, frame: Any) -> None:
        if os.getpid() != self._pid:
            # An agent's forked worker inherits this handler, and must still end when told to.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        if self.was_signalled or not self._has_policy:
            raise KeyboardInterrupt
        self.was_signalled = True
        if self._is_training:
            self._timer.start()


def _interrupt_main_thread() -> None:
    if hasattr(signal, "pthread_kill"):
        # A real signal also ends a sleep.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()
