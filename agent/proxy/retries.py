"""What to try after a download has failed."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence

from agent.proxy.errors import NoAnswerError, StreamError

OUTAGE_LIMIT_S = 30.0  # with nothing left to play
_TRIES_A_RUNG = 2
_ROUNDS = 2
_PAUSE_S, _ROUND_PAUSE_S = 0.1, 1.0


class Retries:
    """For one segment: the same rung again, lower rungs, higher ones, and then all once more."""

    def __init__(self) -> None:
        self._failures: Counter[int] = Counter()
        self._rounds = 1
        self._starved_at_s: float | None = None

    def is_spent(self, rung: int) -> bool:
        return self._failures[rung] >= _TRIES_A_RUNG

    async def next_rung(
        self, failed: int, error: StreamError, rungs: Sequence[int], starved: bool
    ) -> int | None:
        """None gives the segment up. Raises `error` once an outage has lasted too long."""
        self._failures[failed] += 1
        if starved:
            self._starved_at_s = self._starved_at_s or time.monotonic()
        outage = isinstance(error, NoAnswerError)
        if outage and time.monotonic() - (self._starved_at_s or time.monotonic()) > OUTAGE_LIMIT_S:
            raise error
        in_order = sorted(rungs, key=lambda rung: (rung > failed, abs(rung - failed)))
        if untried := [rung for rung in in_order if not self.is_spent(rung)]:
            await asyncio.sleep(_PAUSE_S * (untried[0] == failed))
            return untried[0]
        if not rungs or (self._rounds >= _ROUNDS and not outage):
            return None
        self._rounds += 1
        self._failures.clear()
        await asyncio.sleep(_ROUND_PAUSE_S)
        return rungs[0]
