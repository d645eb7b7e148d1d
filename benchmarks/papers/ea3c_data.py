"""The stream and the traces of the eA3C studies.

As in the paper, each site gives samples to every part. A site is cut in time, test part last.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Literal, get_args

import numpy as np

from benchmarks import datasets
from modem_bridge.traces import Trace
from offline_models.cell.content import (
    SYNTHETIC_SEGMENT_S,
    Programme,
    cell_stream,
    synthetic_videos,
)
from offline_models.cell.scenario import CellScenario
from offline_models.cell.traces import cell_traces
from offline_models.playback.ladder import PENSIEVE_LADDER, Ladder
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream

SitePart = Literal["train", "validation", "online", "test"]

# The paper's ladder times ten, to suit these links. Its log utility makes that harmless.
STREAM = Stream(Ladder(10 * kbps for kbps in PENSIEVE_LADDER.bitrates_kbps), qoe=Qoe("log"))
CELL_PERIOD_S = 0.24  # within the 200 to 300 ms by which the paper's MAC rate leads
USERS_PER_GROUP = 3

_SHARES = {"train": (0, 0.4), "validation": (0.4, 0.53), "online": (0.53, 0.8), "test": (0.8, 1)}
_CELL_DROPS = {"train": range(20), "validation": range(20, 26), "test": range(26, 40)}
_VIDEO_S = 240


@cache
def sites() -> list[Trace]:
    """Weakest first."""
    parts = get_args(datasets.Part)
    every = [site for part in parts for site in datasets.link_traces("icellspeed", part)]
    return sorted(every, key=lambda site: _cut(site, "train").mean_mbps)


def users() -> list[Trace]:
    """The weakest sites, then strong ones: the weakest of those that sustain the top rung.

    On the very strongest, every policy plays the top rung, and there is nothing to learn.
    """
    top_mbps = STREAM.ladder.bitrates_mbps[-1]
    strong = [site for site in sites() if _cut(site, "train").mean_mbps > top_mbps]
    return sites()[:USERS_PER_GROUP] + strong[:USERS_PER_GROUP]


def _cut(site: Trace, part: SitePart) -> Trace:
    return site.cut(*(share * site.duration_s for share in _SHARES[part]))


@cache
def site_part(site: Trace, part: SitePart) -> list[Trace]:
    """Whole for learning, and as one trace for each video for scoring."""
    if part in ("train", "online"):
        return [_cut(site, part)]
    step_s, most = (120, 4) if part == "validation" else (40, 16)
    return datasets.windows([_cut(site, part)], _VIDEO_S, step_s, most)


def all_sites(part: SitePart) -> list[Trace]:
    return [trace for site in sites() for trace in site_part(site, part)]


@cache
def _cell_traces() -> list[Trace]:
    # Fading must be slow for the radio to say anything about the next quarter second.
    cell = CellScenario(bandwidth_mhz=10, doppler_hz=1)
    stream = cell_stream(synthetic_videos(1, 120)[0], SYNTHETIC_SEGMENT_S, 120)
    programme, drops = Programme([stream], cell.users), _CELL_DROPS["test"].stop
    return cell_traces(cell, "qddra", programme, drops, 0, _VIDEO_S, CELL_PERIOD_S)


def cell_part(part: SitePart) -> list[Trace]:
    """Synthetic. Split by drop: users of one drop share a cell."""
    return [trace for trace in _cell_traces() if int(group_of(trace)) in _CELL_DROPS[part]]


def group_of(trace: Trace) -> str:
    """Its site, or its drop in the simulated cell."""
    if trace.synthetic:
        return trace.name.partition("drop")[2].partition("-")[0]
    return datasets.source_of(trace)


@cache
def _radio_early(trace: Trace, periods: int) -> Trace:
    unknown = np.full(periods, np.nan)
    link = {name: np.append(values[periods:], unknown) for name, values in trace.link.items()}
    return replace(trace, link=link)


def with_radio_early(traces: Sequence[Trace], periods: int) -> list[Trace]:
    """Each period shows the radio values of a later one. This leaks the future, on purpose."""
    return [_radio_early(trace, periods) if periods else trace for trace in traces]
