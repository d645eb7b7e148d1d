"""Simulated playbacks that begin as real ones do, with the device's memory of the last minute."""

from collections.abc import Callable, Collection

import numpy as np

from modem_bridge.traces.trace import Trace
from offline_models.live.simulator import LiveSimulator
from offline_models.playback.link_summary import field_mask
from offline_models.playback.policy import Policy
from offline_models.playback.stream import MBIT_PER_KB, Bools, Stream
from offline_models.rescue.rule import rule_of
from offline_models.simulation.episodes import Scores, play_and_score
from offline_models.simulation.links import Links, TraceBank
from offline_models.simulation.simulator import PAYLOAD_SHARE, Simulator
from offline_models.training.scenarios import EpisodeSampler

_MEMORY_AGE_S = 15.0  # about a buffer's worth, as between two videos
_MEMORY_EDGES_S = np.arange(-60.0, 1, 4) - _MEMORY_AGE_S
_REMEMBERING_SHARE = 0.7  # of players; the others start with no memory, as after a long break


def remember_last_minute(simulator: Simulator, who: Bools) -> None:
    edges_s = simulator.clock_s[:, None] + _MEMORY_EDGES_S
    rates_mbps = np.diff(simulator.links.carried_mbit(edges_s)) / np.diff(edges_s) * PAYLOAD_SHARE
    age_s = np.where(who, _MEMORY_AGE_S, np.inf)
    simulator.state.remember(rates_mbps.mean(axis=1), rates_mbps.min(axis=1), age_s)


class DeviceSampler(EpisodeSampler):
    """Its players know their queue's depth, and most remember the link."""

    def sample(
        self, rng: np.random.Generator, players: int, clip_segments: int | None = None
    ) -> Simulator | LiveSimulator:
        simulator = super().sample(rng, players, clip_segments)
        if isinstance(simulator, Simulator):
            remember_last_minute(simulator, rng.random(players) < _REMEMBERING_SHARE)
            queues_kb = [stream.transport.queue_kb for stream in simulator.streams.streams]
            simulator.state.queue_mbit = np.array(queues_kb) * MBIT_PER_KB
        return simulator


def simulate_from(
    trace: Trace, stream: Stream, link_fields: Collection[str]
) -> Callable[[list[float]], Simulator]:
    """Makes simulators with one player at each given point of the trace."""
    bank = TraceBank([trace])

    def make(starts_s: list[float]) -> Simulator:
        visible = np.tile(field_mask(link_fields), (len(starts_s), 1))
        links = Links(bank, np.zeros(len(starts_s), dtype=np.int64), visible)
        return Simulator([stream] * len(starts_s), links, np.array(starts_s))

    return make


def has_a_last_minute(simulator: Simulator) -> Bools:
    """False so near the start of a trace that the minute before would be the trace's end."""
    return simulator.clock_s + _MEMORY_EDGES_S[0] >= 0


def play_policy(simulator: Simulator, policy: Policy) -> Scores:
    """With its own keep-or-switch rule."""
    simulator.judge = rule_of(policy)
    return play_and_score(simulator, policy.choose)
