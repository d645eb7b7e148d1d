"""A simulated player streaming through the real daemon, over gRPC, on a virtual clock."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np

from agent.client import Client, Download, QoeWeights, Viewing, messages
from agent.daemon import Daemon, start_daemon
from agent.settings import PLAYER_POLICY, Settings, WebSettings
from agent.tuning.runners import VirtualRunner
from modem_bridge.errors import InputError
from modem_bridge.sources.replay import ReplaySource
from modem_bridge.traces import Trace
from modem_bridge.traces.trace import Floats
from offline_models.playback.link_summary import field_mask
from offline_models.playback.stream import Stream
from offline_models.simulation.episodes import Scores, concatenate_scores, play_and_score, score
from offline_models.simulation.links import Links, TraceBank
from offline_models.simulation.simulator import Simulator, Step

_CALL_TIMEOUT_S = 60.0  # a busy machine must not change the result


@dataclass
class Timeline:
    """One entry per decision."""

    time_s: list[float] = field(default_factory=list)
    bitrate_mbps: list[float] = field(default_factory=list)
    buffer_s: list[float] = field(default_factory=list)
    tuned: list[bool] = field(default_factory=list)


@dataclass(frozen=True)
class Replay:
    trace: Trace
    stream: Stream
    viewing_s: float
    video_starts_s: list[float]
    served: Scores
    offline: Scores  # the same videos, each from the same point of the trace
    timeline: Timeline
    switch_stage: int | None
    promotions: int
    rollbacks: int
    status: messages.GetStatusResponse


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


def run_replay(
    trace: Trace,
    stream: Stream,
    link_fields: Collection[str],
    settings: Settings,
    report: Callable[[float, messages.DecideResponse], None] = lambda *_: None,
) -> Replay:
    """Plays videos back to back while they fit in the trace, and always at least one.

    `report` gets the share done and each reply.
    """
    trace = replace(trace, lead_in_s=0.0)
    simulator_at = simulate_from(trace, stream, link_fields)
    player = _Player(ReplaySource(trace, link_fields, start_s=0.0), stream)
    if any(arm.policy == PLAYER_POLICY for arm in settings.trial.arms):
        raise InputError("trial.arms: the simulated player has no ABR of its own; use a rule")
    settings = settings.model_copy(update={"sources": [], "listen": None, "web": WebSettings()})
    duration_s, video_s = trace.duration_s, stream.segments * stream.segment_s
    starts_s: list[float] = []
    served = []
    with (
        start_daemon(settings, lambda: player.now_s, VirtualRunner) as daemon,
        Client(daemon.address, timeout_s=_CALL_TIMEOUT_S) as client,
    ):
        before = client.status()
        while not starts_s or player.now_s + video_s <= duration_s:
            starts_s.append(player.now_s)
            simulator = simulator_at([player.now_s])
            steps = player.watch(
                simulator,
                daemon,
                client,
                f"{settings.tuning.seed} {sum(n.stage for n in before.networks)} {len(starts_s)}",
                lambda reply: report(min(player.now_s / duration_s, 1), reply),
            )
            served.append(score(simulator, steps))
        status = client.status()
    network = status.networks[0]
    earlier = next(
        (n for n in before.networks if n.network == network.network), messages.NetworkStatus()
    )
    return Replay(
        trace,
        stream,
        player.now_s,
        starts_s,
        concatenate_scores(served),
        concatenate_scores(
            [play_and_score(simulator_at([s]), daemon.offline.choose) for s in starts_s]
        ),
        player.timeline,
        network.switch_stage if network.HasField("switch_stage") else None,
        network.promotions - earlier.promotions,
        network.rollbacks - earlier.rollbacks,
        status,
    )


class _Player:
    def __init__(self, source: ReplaySource, stream: Stream) -> None:
        self.now_s = 0.0
        self.timeline = Timeline()
        self._source, self._stream = source, stream

    def watch(
        self,
        simulator: Simulator,
        daemon: Daemon,
        client: Client,
        playback_id: str,
        report: Callable[[messages.DecideResponse], None],
    ) -> list[Step]:
        stream, qoe = self._stream, self._stream.qoe
        playback = client.open(
            {str(rung): kbps for rung, kbps in enumerate(stream.ladder.bitrates_kbps)},
            segment_s=stream.segment_s,
            buffer_target_s=stream.buffer_target_s,
            segments=stream.segments if stream.length_known else None,
            qoe=QoeWeights(
                preset=qoe.preset, stall_weight=qoe.stall_weight, switch_weight=qoe.switch_weight
            ),
            playback_id=playback_id,
            player="linkwise replay",
            quality=self._by_rung_id(stream.utilities),
        )
        steps: list[Step] = []
        download, stall_s = None, 0.0
        while not simulator.done:
            buffer_s = float(simulator.state.buffer_s[0])
            reply = playback.decide(
                download,
                buffer_s=buffer_s,
                stall_s=stall_s,
                upcoming_bytes=self._upcoming_bytes(len(steps)),
                next_quality=self._by_rung_id(stream.utilities_at(len(steps))),
            )
            self.timeline.time_s.append(self.now_s)
            self.timeline.bitrate_mbps.append(reply.bitrate_kbps / 1000)
            self.timeline.buffer_s.append(buffer_s)
            self.timeline.tuned.append(reply.policy == messages.POLICY_KIND_TUNED)
            report(reply)

            step = simulator.step(np.array([int(reply.rung_id)]))
            self._source.transfer(self.now_s, float(step.end_s[0]))
            self._advance(daemon, float(simulator.clock_s[0]))
            download = Download(
                rung_id=reply.rung_id,
                size_bytes=round(step.size_mbit[0] * 1e6 / 8),
                download_s=step.download_s[0],
                first_byte_s=stream.first_byte_s,
                ended_ago_s=step.idle_s[0],
            )
            stall_s = float(step.stall_s[0]) if steps else 0.0  # start-up is no stall
            steps.append(step)
        viewing = Viewing(startup_s=steps[0].download_s[0], watched_s=len(steps) * stream.segment_s)
        playback.close(download, stall_s=stall_s, viewing=viewing, ending=messages.ENDING_FINISHED)
        self._advance(daemon, self.now_s + float(steps[-1].buffer_s[0]))  # the buffer plays out
        return steps

    def _advance(self, daemon: Daemon, to_s: float) -> None:
        self.now_s = to_s
        daemon.controller.link.add(self._source.poll(to_s))
        daemon.tuning.tick(to_s)

    def _by_rung_id(self, utilities: Floats) -> dict[str, float] | None:
        if self._stream.qoe.preset != "quality":
            return None
        return {str(rung): quality for rung, quality in enumerate(utilities.tolist())}

    def _upcoming_bytes(self, segment: int) -> list[dict[str, int]]:
        stream = self._stream
        if stream.sizes_bytes is None:
            return []
        known = stream.sizes_bytes[
            segment : min(segment + stream.sizes_known_ahead, stream.segments)
        ]
        return [
            {str(rung): max(1, round(size)) for rung, size in enumerate(sizes)} for sizes in known
        ]
