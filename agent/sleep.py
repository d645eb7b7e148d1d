"""Noticing that the device was suspended, during which the daemon's clock stands still."""

import time

# Linux's boot clock runs on in suspend. Elsewhere the wall clock does, and a jump of it then
# costs one measurement.
_RUNS_IN_SUSPEND = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_REALTIME)
try:
    time.clock_gettime(_RUNS_IN_SUSPEND)
except OSError:  # some sandboxes name the clock and do not offer it
    _RUNS_IN_SUSPEND = time.CLOCK_REALTIME
_SHORTEST_SLEEP_S = 2.0


def slept_s() -> float:
    """Only differences have a meaning."""
    return time.clock_gettime(_RUNS_IN_SUSPEND) - time.monotonic()


class SleepWatch:
    def __init__(self) -> None:
        self._slept_s = slept_s()

    def has_slept(self) -> bool:
        """Since the last call."""
        before_s, self._slept_s = self._slept_s, slept_s()
        return self._slept_s - before_s > _SHORTEST_SLEEP_S
