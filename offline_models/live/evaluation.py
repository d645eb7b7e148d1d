"""Live streams played to the end of their traces, and their scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modem_bridge.traces.trace import Floats, Trace
from offline_models.live.simulator import LiveSimulator, LiveStep
from offline_models.live.stream import LiveStream
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.policy import Policy
from offline_models.simulation.episodes import Scores
from offline_models.simulation.links import Links, TraceBank


@dataclass(frozen=True)
class LiveScores(Scores):
    """Start-up counts. `qoe_sum` is in the published units, and `qoe_mean` is that per second."""

    latency_s: Floats
    skipped_s: Floats


def evaluate_live(
    policy: Policy, pairs: Sequence[tuple[Trace, LiveStream]], most_s: float = np.inf
) -> LiveScores:
    """Each stream plays over its trace, until that or the video ends."""
    traces, streams = zip(*pairs, strict=True)
    places = {trace: place for place, trace in enumerate(dict.fromkeys(traces))}
    hidden = np.zeros((len(pairs), len(LINK_FIELDS)), dtype=bool)
    links = Links(TraceBank(list(places)), np.array([places[trace] for trace in traces]), hidden)
    until_s = np.array([min(t.duration_s, _duration_s(stream), most_s) for t, stream in pairs])
    simulator = LiveSimulator(streams, links, np.zeros(len(pairs)), until_s=until_s)
    steps = [simulator.step(np.zeros(len(pairs), dtype=np.int64))]
    while not simulator.done:
        steps.append(simulator.step(policy.choose(simulator.state)))

    all_steps, batch = LiveStep(*map(np.array, zip(*steps, strict=True))), simulator.streams
    shares = all_steps.fetched_s / all_steps.fetched_s.sum(axis=0)
    qoe_sum = all_steps.qoe.sum(axis=0) * batch.segment_s
    switched = (np.diff(all_steps.rung, axis=0) != 0) & (all_steps.fetched_s[1:] > 0)
    return LiveScores(
        qoe_mean=qoe_sum / until_s,
        qoe_sum=qoe_sum,
        bitrate_mbps=(batch.bitrate_mbps[batch.players, all_steps.rung] * shares).sum(axis=0),
        stall_s=all_steps.stall_s.sum(axis=0),
        switches=switched.sum(axis=0).astype(float),
        latency_s=(all_steps.latency_s * shares).sum(axis=0),
        skipped_s=all_steps.skipped_s.sum(axis=0),
    )


def _duration_s(stream: LiveStream) -> float:
    assert stream.video
    return len(stream.video.arrival_frames) / stream.video.frames_per_segment * stream.segment_s
