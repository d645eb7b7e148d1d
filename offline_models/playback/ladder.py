"""The bitrates on offer."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.trace import Floats

MAX_RUNGS = 32
MIN_BITRATE_KBPS = 1.0
MAX_BITRATE_KBPS = 1e7


@dataclass(frozen=True, init=False)
class Ladder:
    """Bitrates in rising order. Rung 0 is the lowest."""

    bitrates_kbps: tuple[float, ...]

    def __init__(self, bitrates_kbps: Iterable[float]) -> None:
        bitrates = [float(bitrate) for bitrate in bitrates_kbps]
        if not 1 <= len(bitrates) <= MAX_RUNGS:
            raise InputError(f"ladder: has {len(bitrates)} rungs; give 1 to {MAX_RUNGS}")
        for bitrate in bitrates:
            check_range("ladder: bitrate_kbps", bitrate, MIN_BITRATE_KBPS, MAX_BITRATE_KBPS)
        object.__setattr__(self, "bitrates_kbps", tuple(sorted(bitrates)))

    def __len__(self) -> int:
        return len(self.bitrates_kbps)

    @property
    def bitrates_mbps(self) -> Floats:
        return np.array(self.bitrates_kbps) / 1000


def check_range(field: str, value: float, lowest: float, highest: float) -> float:
    """Refuses NaN too."""
    if not lowest <= value <= highest:
        raise InputError(f"{field}: got {value:g}; give a number from {lowest:g} to {highest:g}")
    return value


PENSIEVE_LADDER = Ladder((300, 750, 1200, 1850, 2850, 4300))
