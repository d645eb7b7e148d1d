"""All users' players on one downlink, so that one's resting frees capacity for the others."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.sample import COUNTER_FIELD
from modem_bridge.traces.trace import Floats, Trace
from offline_models.cell.content import Programme
from offline_models.cell.scenario import CellScenario
from offline_models.cell.schedulers import Downlink
from offline_models.playback.link_summary import field_mask
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.simulation.episodes import Scores, concatenate_scores, score
from offline_models.simulation.links import Links, TraceBank
from offline_models.simulation.simulator import PAYLOAD_SHARE, Simulator, Step

_MAX_SLOWDOWN = 20  # of the videos' length, before the run is given up


@dataclass(frozen=True)
class CellResult:
    scores: Scores  # each [drop, user]
    played_s: float

    @property
    def unfairness(self) -> Floats:
        """Per drop, the root of one minus Jain's index of QoE. A QoE below zero counts as zero."""
        qoe = np.maximum(self.scores.qoe_mean, 1e-9)
        jain = qoe.mean(axis=1) ** 2 / (qoe**2).mean(axis=1)
        # A drop in which nobody scores counts as the least fair, not as equal.
        jain[(self.scores.qoe_mean <= 0).all(axis=1)] = 1 / qoe.shape[1]
        return np.sqrt(np.maximum(1 - jain, 0))


class _Viewer:
    """The standard simulator's player, given each download's link once it has been carried."""

    def __init__(self, stream: Stream, policy: Policy) -> None:
        self._policy, self._steps = policy, list[Step]()
        self._player = Simulator([stream], _link(np.ones(1), 1), np.zeros(1))
        self._rung = self._player.streams.startup_rung

    @property
    def next_mbit(self) -> float:
        """What the link must carry for the chosen segment."""
        return float(self._player.sizes_ahead_mbit(1)[0, 0, self._rung[0]]) / PAYLOAD_SHARE

    def finish(self, rate_mbps: Floats, slot_s: float) -> float:
        """Takes the rates that it was served. Returns the slots from the first to the next turn."""
        player = self._player
        # The request fell in the slot before, of which it got nothing.
        player.links, player.clock_s = (
            _link(np.append(0, rate_mbps), slot_s),
            player.clock_s % slot_s,
        )
        self._steps.append(player.step(self._rung))
        if player.done:
            return np.inf
        self._rung = self._policy.choose(player.state)
        return max(float(player.clock_s[0] // slot_s), len(rate_mbps))

    def scores(self) -> Scores:
        return score(self._player, self._steps)


def _link(rate_mbps: Floats, slot_s: float) -> Links:
    trace = Trace("cell", "cell", np.full(len(rate_mbps), slot_s), rate_mbps)
    return Links(TraceBank([trace]), np.zeros(1, np.int64), field_mask([COUNTER_FIELD])[None])


def play_cell(
    scenario: CellScenario,
    scheduler: str,
    policy: Policy,
    programme: Programme,
    drops: int,
    seed: int,
    report: Callable[[float], None] = lambda _: None,
) -> CellResult:
    """Everyone starts together and watches one video. A request is served from the next slot."""
    downlink, slot_s = Downlink(scenario, scheduler, drops, seed), scenario.slot_s
    viewers = [[_Viewer(stream, policy) for stream in programme.streams] for _ in range(drops)]
    left_mbit = np.array([[viewer.next_mbit for viewer in drop] for drop in viewers])
    from_slot, segment = np.zeros(left_mbit.shape), np.zeros(left_mbit.shape, dtype=np.int64)
    segments, segment_s = programme.streams[0].segments, programme.streams[0].segment_s
    rates_mbps: list[Floats] = []
    while (from_slot < np.inf).any():
        if len(rates_mbps) * slot_s > _MAX_SLOWDOWN * segments * segment_s:
            raise InputError(
                f"the videos take over {_MAX_SLOWDOWN} times their length to arrive; raise "
                "power_w or bandwidth_mhz, or lower users_per_cell"
            )
        active = from_slot <= len(rates_mbps)
        rates_mbps.append(downlink.serve_slot(active, programme.content(segment)).rate_mbps)
        left_mbit -= rates_mbps[-1] * slot_s
        for drop, user in np.argwhere(active & (left_mbit < 0)):
            viewer, first = viewers[drop][user], int(from_slot[drop, user])
            own_mbps = np.array([rates[drop, user] for rates in rates_mbps[first:]])
            from_slot[drop, user] += viewer.finish(own_mbps, slot_s)
            left_mbit[drop, user] = viewer.next_mbit
            segment[drop, user] += 1
            report(float(segment.mean()) / segments)
    flat = concatenate_scores([viewer.scores() for drop in viewers for viewer in drop])
    by_drop = Scores(**{name: values.reshape(drops, -1) for name, values in vars(flat).items()})
    return CellResult(by_drop, len(rates_mbps) * slot_s)
