"""Asking the machine about itself, which may fail in any way on any system."""

import logging
from collections.abc import Callable
from typing import TypeVar

_log = logging.getLogger(__name__)
_Value = TypeVar("_Value")


class Probe:
    """A failure makes the answer unknown (None), and is logged the first time only."""

    def __init__(self, subject: str, consequence: str) -> None:
        self._subject, self._consequence = subject, consequence
        self._has_failed = False

    def read(self, ask: Callable[[], _Value]) -> _Value | None:
        try:
            return ask()
        except Exception as error:  # psutil passes on whatever parsing a kernel's file raises
            if not self._has_failed:
                cause = f"{type(error).__name__}: {error}"
                _log.warning("%s is unknown (%s); %s", self._subject, cause, self._consequence)
            self._has_failed = True
            return None
