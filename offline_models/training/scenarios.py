"""What to practise on: traces, the streams played over them, and the link data on show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modem_bridge.traces.trace import Floats, Trace
from offline_models.live.simulator import LiveSimulator
from offline_models.live.stream import LEVEL_COUNT, LiveStream
from offline_models.playback.link_summary import LINK_FIELDS, field_mask
from offline_models.playback.stream import Stream
from offline_models.simulation.link_faults import Fault, LinkFaults
from offline_models.simulation.links import Links, TraceBank
from offline_models.simulation.simulator import Simulator
from offline_models.training.field_conditions import field_fault, field_stream, give_memories
from offline_models.training.random_streams import DrawStream, random_stream

EPISODE_SEGMENTS = 48
_WARM_START_SHARE, _LAGGING_SHARE = 0.6, 0.3
_LONGEST_ON_RUNG_S = 150.0


@dataclass(frozen=True)
class Scenario:
    traces: Sequence[Trace]
    streams: Sequence[Stream] = ()  # none: a new random stream for every player
    weight: float = 1.0
    link_fields: Sequence[str] = LINK_FIELDS
    # So that one model works with whatever a device reports, fields are hidden at random.
    link_share: float = 0.6  # of players who see any link data
    field_share: float = 0.75  # of their radio fields
    rate_jitter: float = 0.2  # the spread of a log-normal factor on the link's rate
    max_trace_weight_s: float = 1200.0  # longer traces are drawn more often, up to this
    draw_stream: DrawStream = random_stream
    real_world_share: float = 0.0  # of players who meet `field_conditions.py`


class EpisodeSampler:
    def __init__(self, scenarios: Sequence[Scenario]) -> None:
        self._scenarios = scenarios
        traces = list(dict.fromkeys(trace for scenario in scenarios for trace in scenario.traces))
        places = {trace: place for place, trace in enumerate(traces)}
        self._bank = TraceBank(traces)
        self._duration_s = np.array([trace.duration_s for trace in traces])
        self._mean_mbps = np.array([trace.mean_mbps for trace in traces])
        choices, weights = [], []
        for index, scenario in enumerate(scenarios):
            own = [places[trace] for trace in scenario.traces]
            lengths_s = np.minimum(self._duration_s[own], scenario.max_trace_weight_s)
            choices += [(index, place) for place in own]
            weights.append(scenario.weight * lengths_s / lengths_s.sum())
        self._choices = np.array(choices)
        self._probabilities = np.concatenate(weights) / np.concatenate(weights).sum()

    def sample(
        self, rng: np.random.Generator, players: int, clip_segments: int | None = None
    ) -> Simulator | LiveSimulator:
        """Players at random points of random traces, each with its first segment downloaded.

        With `clip_segments`, every video is that short and is played from its start.
        """
        drawn = rng.choice(self._choices, players, p=self._probabilities)
        # In trace order, the searches through the bank stay in the processor's cache.
        scenario_index, trace_index = drawn[drawn[:, 1].argsort(kind="stable")].T
        scenarios = [self._scenarios[index] for index in scenario_index]
        streams = [
            scenario.streams[rng.integers(len(scenario.streams))]
            if scenario.streams
            else scenario.draw_stream(rng, self._mean_mbps[trace], EPISODE_SEGMENTS)
            for scenario, trace in zip(scenarios, trace_index, strict=True)
        ]
        visible = np.array([field_mask(scenario.link_fields) for scenario in scenarios])
        visible &= rng.random((players, 1)) < [[scenario.link_share] for scenario in scenarios]
        visible[:, 1:] &= rng.random(visible[:, 1:].shape) < [[s.field_share] for s in scenarios]
        rate_scale = np.exp(rng.normal(0, [scenario.rate_jitter for scenario in scenarios]))
        start_s = rng.random(players) * self._duration_s[trace_index]
        mean_mbps, faults = self._mean_mbps[trace_index] * rate_scale, None
        in_field = np.array([scenario.real_world_share for scenario in scenarios])
        if in_field.any():
            in_field = rng.random(players) < in_field
            drawn_faults = [Fault()] * players
            for player in np.flatnonzero(in_field):
                streams[player] = field_stream(rng, streams[player], mean_mbps[player])
                drawn_faults[player] = field_fault(rng, mean_mbps[player])
            faults = LinkFaults(drawn_faults)
        links = Links(self._bank, trace_index, visible, rate_scale, faults)
        if live_streams := [stream for stream in streams if isinstance(stream, LiveStream)]:
            return _join_live(rng, live_streams, links, start_s)
        if clip_segments:
            streams = [replace(s, segments=clip_segments, length_known=True) for s in streams]
        simulator = Simulator(streams, links, start_s, EPISODE_SEGMENTS)

        # An episode is too short to fill a long buffer, so some begin in mid-video.
        batch = simulator.streams
        may_warm = (simulator.video_segments > EPISODE_SEGMENTS) | [
            not s.streams for s in scenarios
        ]
        warm = may_warm & (rng.random(players) < _WARM_START_SHARE) & (not clip_segments)
        simulator.state.buffer_s = warm * rng.random(players) * batch.buffer_target_s
        affordable = batch.exists & (batch.bitrate_mbps < 1.5 * self._mean_mbps[trace_index, None])
        warm_rung = rng.integers(np.maximum(affordable.sum(axis=1), 1))
        first_rung = np.where(warm, warm_rung, batch.startup_rung)
        if in_field.any():
            remembered_mbps = give_memories(rng, simulator, in_field)
            trusted_mbps = (remembered_mbps * rng.uniform(0.05, 0.8, players))[:, None]
            seeded_rung = (batch.exists & (batch.bitrate_mbps < trusted_mbps))[:, 1:].sum(axis=1)
            first_rung = np.where(~warm & (remembered_mbps > 0), seeded_rung, first_rung)
        simulator.step(first_rung)
        if in_field.any():
            on_rung_s = warm * in_field * rng.uniform(0, _LONGEST_ON_RUNG_S, players)
            simulator.state.segments_on_rung += on_rung_s // batch.segment_s
        return simulator


def _join_live(
    rng: np.random.Generator, streams: Sequence[LiveStream], links: Links, start_s: Floats
) -> LiveSimulator:
    """Most players are at the live edge. Some lag it, as after a start or a stall."""
    simulator = LiveSimulator(streams, links, start_s, EPISODE_SEGMENTS)
    state, players = simulator.state, len(streams)
    lags = rng.random(players) < _LAGGING_SHARE
    behind_s = lags * rng.random(players) * 2 * state.streams.segment_s
    buffer_s = rng.uniform(state.levels_s[:, 0, 0], state.levels_s[:, -1, -1] * (0.7 + lags))
    simulator.join(rng.random(players), behind_s, buffer_s)
    simulator.step(rng.integers(LEVEL_COUNT, size=players))
    return simulator


def with_buffers(stream: Stream, buffer_targets_s: Sequence[float]) -> list[Stream]:
    return [replace(stream, buffer_target_s=target_s) for target_s in buffer_targets_s]
