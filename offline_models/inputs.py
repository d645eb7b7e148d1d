"""What each kind of model reads. One network class, exporter and log format serve them all."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from offline_models.live import features as live
from offline_models.live.state import FRAME_ROWS
from offline_models.live.stream import LEVEL_COUNT
from offline_models.playback.features import (
    ROWS,
    RUNG_FEATURE_COUNT,
    SCALAR_COUNT,
    Features,
    build_features,
)
from offline_models.playback.state import PlayerState

InputKind = Literal["on-demand", "live", "live-frames"]


class Layout(NamedTuple):
    rows: int
    scalars: int
    action_features: int
    actions_per_rung: int
    build: Callable[[PlayerState, int, tuple[str, ...]], Features]


LAYOUTS: dict[InputKind, Layout] = {
    "on-demand": Layout(len(ROWS), SCALAR_COUNT, RUNG_FEATURE_COUNT, 1, build_features),
    "live": Layout(
        len(ROWS),
        SCALAR_COUNT + live.EXTRA_SCALAR_COUNT,
        RUNG_FEATURE_COUNT + live.EXTRA_ACTION_FEATURE_COUNT,
        LEVEL_COUNT,
        live.build_segment_features,
    ),
    "live-frames": Layout(len(FRAME_ROWS), 0, 1, LEVEL_COUNT, live.build_frame_features),
}
