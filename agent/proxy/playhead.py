"""Where the viewer is, on the player's timeline."""

import math
import time
from collections.abc import Callable

_RESTED_S = 0.5  # a player that waits this long before its next request has a full buffer


class Playhead:
    """An estimate from the clock and the player's requests, for players that tell us nothing."""

    def __init__(self, buffer_target_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.rate, self.paused = 1.0, False
        self.started_at_s: float | None = None  # on the clock
        self.stall_s = self.watched_s = 0.0
        self._clock, self._updated_at_s = clock, clock()
        self._position_s = self._delivered_s = -math.inf
        self._delivered_at_s, self._segment_s = math.inf, 0.0
        self._waiting = False
        self._capacity_s, self._capacity_known = buffer_target_s, False

    def position_s(self) -> float:
        """Minus infinity until something has been delivered."""
        self._advance()
        # A player that takes more than it can hold is playing faster than the clock.
        return max(self._position_s, self._delivered_s - self._capacity_s - self._segment_s)

    def note_request(self) -> None:
        self._advance()
        if not self._capacity_known and self._clock() - self._delivered_at_s > _RESTED_S:
            self._capacity_known = True
            self._capacity_s = min(self._capacity_s, self._delivered_s - self._position_s)

    def note_waiting(self, waiting: bool) -> None:
        """Whether the player is waiting for a segment."""
        self._advance()
        self._waiting = waiting

    def note_jump(self) -> None:
        self._advance()
        self._position_s = self._delivered_s = -math.inf
        self._delivered_at_s = math.inf

    def note_delivery(self, start_s: float, end_s: float) -> None:
        self._advance()
        if self.started_at_s is None:
            self.started_at_s = self._clock()
        if math.isinf(self._position_s):
            self._position_s = start_s
        self._delivered_s, self._segment_s = end_s, end_s - start_s
        self._delivered_at_s = self._clock()

    def _advance(self) -> None:
        passed_s, self._updated_at_s = self._clock() - self._updated_at_s, self._clock()
        if math.isinf(self._position_s):  # start-up and seeks are not stalls
            return
        played_s = min(passed_s, max(self._delivered_s - self._position_s, 0))
        self._position_s += played_s
        self.watched_s += played_s
        # A player that has run out and asks for nothing is paused.
        self.stall_s += (passed_s - played_s) * self._waiting
