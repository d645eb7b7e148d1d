"""Quality of experience per segment: utility - stall penalty - switch penalty."""

from dataclasses import dataclass
from typing import Literal, TypeVar, cast, get_args

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Number
from offline_models.playback.ladder import Ladder, check_range

QoePreset = Literal["linear", "log", "hd", "vr", "quality"]
QOE_PRESETS: tuple[QoePreset, ...] = get_args(QoePreset)
BITRATE_PRESETS = QOE_PRESETS[:-1]  # those that need nothing but the ladder
MAX_WEIGHT = MAX_QUALITY = 1e6

# The log weight is Pensieve's; hd and vr are the GRAAB paper's tables for six rungs.
_STALL_WEIGHTS = {"log": 2.66, "hd": 192.0, "vr": 400.0}
_UTILITY_TABLES = {"hd": (1, 2, 3, 12, 15, 20), "vr": (5, 10, 15, 20, 25, 50)}
# Of the quality from the lowest rung to the top: about the QDDRA paper's 4 dB on its ladder.
_QUALITY_STALL_SHARE = 0.4


@dataclass(frozen=True)
class Qoe:
    preset: QoePreset = "linear"
    stall_weight: float | None = None  # utility lost per second of stall; None: the preset's
    switch_weight: float = 1.0

    def __post_init__(self) -> None:
        if self.preset not in QOE_PRESETS:
            raise InputError(f"qoe: got {self.preset!r}; choose from {', '.join(QOE_PRESETS)}")
        check_range("switch_weight", self.switch_weight, 0, MAX_WEIGHT)
        if self.stall_weight is not None:
            check_range("stall_weight", self.stall_weight, 0, MAX_WEIGHT)

    def utilities(self, ladder: Ladder) -> Floats:
        assert self.preset in BITRATE_PRESETS
        bitrates_mbps = ladder.bitrates_mbps
        if self.preset == "linear":
            return bitrates_mbps
        if self.preset == "log":
            return np.log(bitrates_mbps / bitrates_mbps[0])
        table = _UTILITY_TABLES[self.preset]
        places = np.linspace(0, len(table) - 1, len(ladder))
        return np.interp(places, np.arange(len(table)), table)

    def stall_weight_for(self, ladder: Ladder, utility_span: float = 0.0) -> float:
        if self.stall_weight is not None:
            return self.stall_weight
        if self.preset == "quality":
            return _QUALITY_STALL_SHARE * (utility_span or 1.0)
        return _STALL_WEIGHTS.get(self.preset, ladder.bitrates_kbps[-1] / 1000)


_Utility = TypeVar("_Utility", bound=Number)


def segment_qoe(
    utility: _Utility,
    previous_utility: Number,
    stall_s: Number,
    stall_weight: Number,
    switch_weight: Number,
    length_share: Number = 1.0,
) -> _Utility:
    """`length_share` is its length over the usual, so that a short segment is no cheap gain."""
    change = cast(Number, abs(utility - previous_utility))
    earned = utility * length_share - stall_weight * stall_s - switch_weight * change
    return cast(_Utility, earned)
