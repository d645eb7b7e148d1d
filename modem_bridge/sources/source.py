"""The interface of a live source, and the thread that keeps reading one."""

import logging
import threading
from collections.abc import Callable, Iterable
from typing import Protocol

from modem_bridge.sample import LinkSample

_log = logging.getLogger(__name__)
_FIRST_BACKOFF_S, _MAX_BACKOFF_S = 1.0, 30.0
_CLOSE_WAIT_S = 3.0
_IDLE_SLOWDOWN = 10


class Source(Protocol):
    """It may also have `close()`, which is called once, from the thread that polls, and
    `problem`, a text that says why values are missing although its polls succeed.
    """

    name: str
    interval_s: float  # between polls

    def poll(self, now_s: float) -> Iterable[LinkSample]:
        """The samples whose periods have ended since the last call. May block or raise."""


def close_source(source: Source) -> None:
    getattr(source, "close", lambda: None)()


def problem_of(source: Source) -> str | None:
    problem = getattr(source, "problem", None)
    return problem if isinstance(problem, str) else None


class SourceReader:
    """Polls one source on its own thread, so that a slow or failing one delays nothing else.

    While `is_needed` is false it polls a tenth as often.
    """

    def __init__(
        self,
        source: Source,
        deliver: Callable[[Iterable[LinkSample]], None],
        clock: Callable[[], float],
        is_needed: Callable[[], bool] = lambda: True,
    ) -> None:
        self.name = source.name
        self.problem: str | None = None
        self._source, self._deliver, self._clock = source, deliver, clock
        self._is_needed = is_needed
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"source-{source.name}", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        backoff_s = _FIRST_BACKOFF_S
        while not self._stopping.is_set():
            try:
                self._deliver([sample.plausible() for sample in self._source.poll(self._clock())])
            except Exception as error:  # whatever a device does, decisions go on without it
                if str(error) != self.problem:
                    _log.warning("source %s failed and will be tried again: %s", self.name, error)
                self.problem = str(error)
                self._stopping.wait(backoff_s)
                backoff_s = min(2 * backoff_s, _MAX_BACKOFF_S)
            else:
                self.problem, backoff_s = problem_of(self._source), _FIRST_BACKOFF_S
                self._rest()
        close_source(self._source)

    def _rest(self) -> None:
        interval_s = self._source.interval_s
        if self._is_needed():
            self._stopping.wait(interval_s)
            return
        # In steps, so that a player that arrives waits a second at most for fresh values.
        left_s = _IDLE_SLOWDOWN * interval_s
        while left_s > 0 and not self._is_needed() and not self._stopping.wait(min(left_s, 1.0)):
            left_s -= 1.0

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(_CLOSE_WAIT_S)
