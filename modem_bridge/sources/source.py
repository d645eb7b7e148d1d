"""The interface of a live source, and the thread that keeps reading one."""

import logging
import threading
from collections.abc import Callable, Iterable
from typing import Protocol

from modem_bridge.sample import LinkSample

_log = logging.getLogger(__name__)
_MAX_BACKOFF_S = 30.0


class Source(Protocol):
    name: str
    interval_s: float  # between polls

    def poll(self, now_s: float) -> Iterable[LinkSample]:
        """The samples whose periods have ended since the last call. May block or raise."""


class SourceReader:
    """Polls one source on its own thread, so that a slow or failing one delays nothing else."""

    def __init__(
        self,
        source: Source,
        deliver: Callable[[Iterable[LinkSample]], None],
        clock: Callable[[], float],
    ) -> None:
        self._source, self._deliver, self._clock = source, deliver, clock
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"source-{source.name}", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        wait_s = self._source.interval_s
        while not self._stopping.is_set():
            try:
                self._deliver(self._source.poll(self._clock()))
                wait_s = self._source.interval_s
            except Exception as error:  # whatever a device does, decisions go on without it
                wait_s = min(max(2 * wait_s, 1.0), _MAX_BACKOFF_S)
                _log.warning(
                    "source %s failed (%s); retrying in %g s", self._source.name, error, wait_s
                )
            self._stopping.wait(wait_s)

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(timeout=2)
