"""Ctrl-C and its kin, made to stick.

Python raises KeyboardInterrupt wherever the main thread happens to be. In a finaliser or a weak
reference's callback, which every import runs, it is printed and dropped; a bare `except` drops it
silently. So the signal is also remembered, and raised again at the next safe place.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")


class Interrupts:
    """Remembers the interrupts that come inside its block. Leaving it raises one that was dropped.

    A signal that is ignored, as SIGHUP is under `nohup`, or has a caller's handler, is left alone.

    Args:
        fatal_too: SIGTERM and SIGHUP interrupt as well, where they would kill the process.
    """

    def __init__(self, *, fatal_too: bool = False) -> None:
        self._fatal_too = fatal_too
        self._previous: dict[int, Any] = {}
        self._received = self._deferring = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                handler = signal.getsignal(number)
                if (
                    handler is signal.default_int_handler
                    or isinstance(getattr(handler, "__self__", None), Interrupts)
                    or (self._fatal_too and handler == signal.SIG_DFL)
                ):
                    self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if kind is None or issubclass(kind, Exception):  # a library may have wrapped it in an error
            self.check()

    def _receive(self, *_: object) -> None:
        self._received = True
        if not self._deferring:
            raise KeyboardInterrupt

    def check(self) -> None:
        if self._received:
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Let the block finish. An interrupt waits for the next `check`."""
        before, self._deferring = self._deferring, True
        try:
            yield
        finally:
            self._deferring = before
