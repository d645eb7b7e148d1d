"""A simulated player that talks to the daemon as a real one would."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from agent.client import Client, Download, QoeWeights, Viewing, messages
from agent.daemon import Daemon
from agent.replay.paired import Tenure
from agent.replay.watchdog import Watchdog
from agent.stream_description import StreamDescription
from modem_bridge.sources.replay import ReplaySource
from modem_bridge.traces.trace import Floats
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Stream
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.simulation.simulator import Simulator, Step


class Rescue(NamedTuple):
    """A segment that was given up and fetched again."""

    time_s: float
    after_s: float  # from the first request to the last
    from_mbps: float
    to_mbps: float
    stall_s: float


@dataclass
class Timeline:
    """One entry per decision, and one per rescue."""

    time_s: list[float] = field(default_factory=list)
    bitrate_mbps: list[float] = field(default_factory=list)
    buffer_s: list[float] = field(default_factory=list)
    tuned: list[bool] = field(default_factory=list)
    rescues: list[Rescue] = field(default_factory=list)

    def add(self, time_s: float, buffer_s: float, reply: messages.DecideResponse) -> None:
        self.time_s.append(time_s)
        self.bitrate_mbps.append(reply.bitrate_kbps / 1000)
        self.buffer_s.append(buffer_s)
        self.tuned.append(reply.policy == messages.POLICY_KIND_TUNED)


def _rescue(stream: Stream, asked_s: float, reply: messages.DecideResponse, step: Step) -> Rescue:
    after_s, to_mbps = step.abandoned_s.item(), stream.ladder.bitrates_mbps[step.rung].item()
    return Rescue(
        asked_s + after_s, after_s, reply.bitrate_kbps / 1000, to_mbps, step.stall_s.item()
    )


def _describe(stream: Stream) -> StreamDescription:
    return StreamDescription(
        bitrates_kbps=tuple(stream.ladder.bitrates_kbps),
        segment_s=stream.segment_s,
        buffer_target_s=stream.buffer_target_s,
        segments=stream.segments,
        qoe=stream.qoe,
        live=False,
        rescue=stream.rescue,
    )


class Player:
    def __init__(self, source: ReplaySource, stream: Stream) -> None:
        self.now_s = 0.0
        self.timeline = Timeline()
        self.tenures: list[Tenure] = []
        self._source, self._stream = source, stream
        self._description = _describe(stream)

    def column(self, daemon: Daemon) -> OnnxPolicy | None:
        """The tuned policy that would serve this player now."""
        return daemon.tuning.policy_for(daemon.controller.link.network, self._description)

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
            can_abandon=stream.rescue,
        )
        steps: list[Step] = []
        watchdog = Watchdog(playback, stream.playback_rate, lambda s: self._advance(daemon, s))
        simulator.judge = watchdog if playback.rescue else None
        download, stall_s = None, 0.0
        while not simulator.done:
            buffer_s = float(simulator.state.buffer_s[0]) * stream.playback_rate
            reply = playback.decide(
                download,
                buffer_s=buffer_s,
                stall_s=stall_s,
                upcoming_bytes=self._upcoming_bytes(len(steps)),
                upcoming_s=self._lengths_s(len(steps), LOOKAHEAD_SEGMENTS),
                next_quality=self._by_rung_id(stream.utilities_at(len(steps))),
                abandoned=watchdog.take_given_up(self.now_s),
                playback_rate=stream.playback_rate,
            )
            self.timeline.add(self.now_s, buffer_s, reply)
            report(reply)

            requested_s, watchdog.check_after_s = self.now_s, reply.check_after_s or math.inf
            self._source.transfer(requested_s, math.inf)  # the checks come while it runs
            step = simulator.step(np.array([int(reply.rung_id)]))
            self._source.transfer(requested_s, float(step.end_s[0]))
            self._advance(daemon, float(simulator.clock_s[0]))
            self._let_tuner_work(daemon)
            if step.abandoned[0]:
                self.timeline.rescues.append(_rescue(stream, requested_s, reply, step))
            download = Download(
                rung_id=str(step.rung[0]),
                size_bytes=round(step.size_mbit[0] * 1e6 / 8),
                download_s=step.download_s[0] - step.abandoned_s[0],
                first_byte_s=step.first_byte_s[0],
                ended_ago_s=step.idle_s[0],
            )
            stall_s = float(step.stall_s[0]) if steps else 0.0  # start-up is no stall
            steps.append(step)
        playback.close(
            download,
            stall_s=stall_s,
            viewing=Viewing(
                startup_s=steps[0].download_s[0],
                watched_s=simulator.lengths_s[0, : len(steps)].sum() * stream.playback_rate,
            ),
            ending=messages.ENDING_FINISHED,
            abandoned=watchdog.take_given_up(self.now_s),
        )
        self._advance(daemon, self.now_s + float(steps[-1].buffer_s[0]))  # the buffer plays out
        self._let_tuner_work(daemon)
        return steps

    def _advance(self, daemon: Daemon, to_s: float) -> None:
        self.now_s = to_s
        daemon.controller.link.add(self._source.poll(to_s))

    def _let_tuner_work(self, daemon: Daemon) -> None:
        daemon.tuning.tick(self.now_s)
        policy = self.column(daemon) or daemon.offline
        if not self.tenures or policy is not self.tenures[-1].policy:
            self.tenures.append(Tenure(self.now_s, policy))

    def _lengths_s(self, segment: int, count: int) -> list[float]:
        lengths_s = self._stream.durations_s
        if lengths_s is None:
            return []
        return [float(lengths_s[(segment + ahead) % len(lengths_s)]) for ahead in range(count)]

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
