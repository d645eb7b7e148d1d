"""A bound on the TCP receive window, which keeps the bottleneck's queue short.

A sender fills whatever queue it finds. Those bytes still have to cross the link after a download is
given up, and the request that replaces it waits behind them.
"""

from collections import deque

# The window holds two round trips, so that the rate can double in one, and this much queue.
_QUEUE_S = 0.2
_RATE_SPAN_S = 0.5
_MIN_BYTES = 48_000


class ReceiveWindow:
    """Follows the rate of one connection."""

    def __init__(self, round_trip_s: float) -> None:
        self._round_trip_s = round_trip_s
        self._arrivals: deque[tuple[float, int]] = deque()  # time, and bytes until then
        self._total_bytes = 0

    def restart(self) -> None:
        """Call it at each request: the idle time before one says nothing about the link."""
        self._arrivals.clear()

    def bound_bytes(self, arrived_bytes: int, now_s: float) -> int | None:
        """None until a rate is known. The previous bound then stands."""
        self._total_bytes += arrived_bytes
        self._arrivals.append((now_s, self._total_bytes))
        span_s = max(_RATE_SPAN_S, 2 * self._round_trip_s)
        while len(self._arrivals) > 1 and now_s - self._arrivals[1][0] >= span_s:
            self._arrivals.popleft()
        since_s, bytes_then = self._arrivals[0]
        if now_s - since_s < span_s / 2:
            return None
        bytes_per_s = (self._total_bytes - bytes_then) / (now_s - since_s)
        return max(round(bytes_per_s * (2 * self._round_trip_s + _QUEUE_S)), _MIN_BYTES)
