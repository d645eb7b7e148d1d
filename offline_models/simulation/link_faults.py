"""Ways in which a real device's link data goes wrong, for training and for testing against."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from modem_bridge.sample import COUNTER_PERIOD_S
from modem_bridge.traces.trace import Floats
from offline_models.playback.stream import Ints


class Fault(NamedTuple):
    """One device's. The default is a perfect source."""

    counter_period_s: float = COUNTER_PERIOD_S
    counter_gain: float = 1.0  # 0: it watches another interface
    late_s: float = 0.0  # samples describe a time this long before their stamp
    other_mbps: float = 0.0  # another program's traffic, while it runs
    # That traffic runs, and the source is frozen, for these shares of each cycle.
    cycle_s: float = 10.0
    other_share: float = 1.0
    frozen_share: float = 0.0


class LinkFaults:
    """A Fault for each player. Times are [player, k] arrays."""

    def __init__(self, faults: Sequence[Fault] | Floats) -> None:
        self._table = np.asarray(faults, dtype=float)
        (
            self.counter_period_s,
            self._gain,
            self._late_s,
            self._other_mbps,
            self._cycle_s,
            self._other_share,
            self._frozen_share,
        ) = self._table.T[..., None]

    def take(self, players: Ints) -> "LinkFaults":
        return LinkFaults(self._table[players])

    def shown_s(self, time_s: Floats) -> Floats:
        """The time that a sample stamped `time_s` really describes."""
        time_s = time_s - self._late_s
        frozen_for_s = time_s % self._cycle_s - (1 - self._frozen_share) * self._cycle_s
        return time_s - np.maximum(frozen_for_s, 0)

    def counted_mbit(self, carried_mbit: Callable[[Floats], Floats], time_s: Floats) -> Floats:
        """The counter's reading, given the player's own running total."""
        time_s = self.shown_s(time_s)
        cycles, into_s = np.divmod(time_s, self._cycle_s)
        on_s = self._other_share * self._cycle_s
        other_mbit = self._other_mbps * (cycles * on_s + np.minimum(into_s, on_s))
        return (carried_mbit(time_s) + other_mbit) * self._gain
