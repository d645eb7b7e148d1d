"""A simulated player streaming through the real daemon, over gRPC, on a virtual clock."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from agent.client import Client, messages
from agent.daemon import Daemon, start_daemon
from agent.replay.paired import Paired, Tenure, measure_paired, play_as_served
from agent.replay.player import Player, Timeline
from agent.settings import PLAYER_POLICY, Settings, TuningSettings, WebSettings
from agent.tuning.episodes import simulate_from
from agent.tuning.process import TunerProcess
from agent.tuning.runners import Runner, VirtualRunner
from modem_bridge.errors import InputError
from modem_bridge.sources.replay import ReplaySource
from modem_bridge.traces import Trace
from offline_models.playback.stream import Stream
from offline_models.simulation.episodes import Scores, concatenate_scores, score
from offline_models.simulation.simulator import Simulator

_CALL_TIMEOUT_S = 60.0  # a busy machine must not change the result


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
    link_fields: Collection[str] = ()
    tenures: Sequence[Tenure] = ()  # the offline policy's comes first, even if it is empty
    serving_model: Path | None = None  # the column that serves at the end

    @cached_property
    def paired(self) -> Paired:
        """The figure to go by. The lived scores are one draw, and mostly luck."""
        return measure_paired(self.trace, self.stream, self.link_fields, self.tenures)


def run_replay(
    trace: Trace,
    stream: Stream,
    link_fields: Collection[str],
    settings: Settings,
    report: Callable[[float, messages.DecideResponse], None] = lambda *_: None,
    make_runner: Callable[[TuningSettings, TunerProcess], Runner] = VirtualRunner,
) -> Replay:
    """Plays videos back to back while they fit in the trace, and always at least one.

    `report` gets the share done and each reply.
    """
    trace = replace(trace, lead_in_s=0.0)
    simulator_at = simulate_from(trace, stream, link_fields)
    player = Player(ReplaySource(trace, link_fields, start_s=0.0), stream)
    if any(arm.policy == PLAYER_POLICY for arm in settings.trial.arms):
        raise InputError("trial.arms: the simulated player has no ABR of its own; use a rule")
    settings = settings.model_copy(update={"sources": [], "listen": None, "web": WebSettings()})
    duration_s, video_s = (
        trace.duration_s,
        stream.segments * stream.segment_s / stream.playback_rate,
    )
    starts_s: list[float] = []
    served, offline = [], []
    with (
        start_daemon(settings, lambda: player.now_s, make_runner) as daemon,
        Client(daemon.address, timeout_s=_CALL_TIMEOUT_S) as client,
    ):
        before = client.status()
        while not starts_s or player.now_s + video_s <= duration_s:
            starts_s.append(player.now_s)
            simulator, twin = simulator_at([player.now_s]), simulator_at([player.now_s])
            _share_what_is_known(daemon, twin, player.now_s)
            offline.append(play_as_served(twin, daemon.offline))
            steps = player.watch(
                simulator,
                daemon,
                client,
                f"{settings.tuning.seed} {sum(n.stage for n in before.networks)} {len(starts_s)}",
                lambda reply: report(min(player.now_s / duration_s, 1), reply),
            )
            served.append(score(simulator, steps))
        status = client.status()
        column = player.column(daemon)
        serving_model = daemon.tuning.serving_folder(status.networks[0].network) if column else None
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
        concatenate_scores(offline),
        player.timeline,
        network.switch_stage if network.HasField("switch_stage") else None,
        network.promotions - earlier.promotions,
        network.rollbacks - earlier.rollbacks,
        status,
        link_fields,
        [Tenure(0.0, daemon.offline), *player.tenures],
        serving_model,
    )


def _share_what_is_known(daemon: Daemon, simulator: Simulator, now_s: float) -> None:
    """The offline policy's video begins with the same memory, so that only tuning differs."""
    controller, link = daemon.controller, daemon.controller.link
    simulator.state.queue_mbit[:] = controller.queue_depths.mbit(link.network)
    if recalled := controller.memory.recall(link.network, now_s, link.fresh_values(now_s)):
        simulator.state.remember(*recalled)
