"""What each kind of model reads. One network class, exporter and log format serve them all."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from offline_models.live import features as live
from offline_models.live.state import FRAME_ROWS
from offline_models.live.stream import LEVEL_COUNT
from offline_models.playback import published_features as published
from offline_models.playback.features import (
    ROWS,
    RUNG_FEATURE_COUNT,
    SCALAR_COUNT,
    VERSIONS,
    Features,
    build_features,
)
from offline_models.playback.input_table import RUNG_INPUTS, SCALAR_INPUTS, names_of
from offline_models.playback.state import PlayerState

InputKind = Literal["on-demand", "live", "live-frames"]
PublishedState = Literal["ea3c", "pensieve", "qddra"]


class Layout(NamedTuple):
    rows: int
    scalars: int
    action_features: int
    actions_per_rung: int
    build: Callable[[PlayerState, int, tuple[str, ...]], Features]


ON_DEMAND_LAYOUTS = {
    version: Layout(
        len(ROWS),
        len(names_of(SCALAR_INPUTS, version)),
        len(names_of(RUNG_INPUTS, version)),
        1,
        partial(build_features, version=version),
    )
    for version in VERSIONS
}
# At input version 1, which is the only one of every kind but on-demand.
LAYOUTS: dict[InputKind, Layout] = {
    "on-demand": ON_DEMAND_LAYOUTS[1],
    "live": Layout(
        len(ROWS),
        SCALAR_COUNT + live.EXTRA_SCALAR_COUNT,
        RUNG_FEATURE_COUNT + live.EXTRA_ACTION_FEATURE_COUNT,
        LEVEL_COUNT,
        live.build_segment_features,
    ),
    "live-frames": Layout(len(FRAME_ROWS), 0, 1, LEVEL_COUNT, live.build_frame_features),
}
# On-demand inputs as a paper gives them, in place of ours.
PUBLISHED_LAYOUTS: dict[PublishedState, Layout] = {
    "ea3c": Layout(6, 0, 1, 1, published.build_ea3c_features),
    "pensieve": Layout(2, 3, 2, 1, published.build_pensieve_features),
    "qddra": Layout(2, 3, 3, 1, published.build_qddra_features),
}
