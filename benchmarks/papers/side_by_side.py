"""Training and scoring a stack of runs in one simulator, each run on its own traces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import torch

from modem_bridge.traces.trace import Floats, Trace
from offline_models.networks.stack import StackedActorCritic
from offline_models.playback.arithmetic import Series
from offline_models.playback.link_summary import Windows, field_mask
from offline_models.playback.stream import Stream
from offline_models.simulation.episodes import play_and_score
from offline_models.simulation.links import Links, TraceBank
from offline_models.simulation.simulator import Simulator
from offline_models.training.checkpoint import load_checkpoint, save_checkpoint


@dataclass(frozen=True)
class Setting:
    """What one run plays."""

    traces: Sequence[Trace]
    streams: Sequence[Stream]
    link_fields: Sequence[str] = ()


class _UncheckedLinks(Links):
    """The daemon sets grants aside when the MAC rate disagrees with a download's own rate.

    The papers do not, and that check would hide what early radio values foretell. It reads the
    first window, which no published state uses.
    """

    def radio(self, windows: Windows) -> Sequence[Series] | None:
        means = super().radio(windows)
        return means and [[np.nan * field for field in means[0]], *means[1:]]


class Arena:
    """Each run's players are one block of the simulator's, as a stack expects."""

    def __init__(self, settings: Sequence[Setting]) -> None:
        traces = list(dict.fromkeys(trace for each in settings for trace in each.traces))
        places = {trace: place for place, trace in enumerate(traces)}
        self._settings, self._bank = settings, TraceBank(traces)
        self._places = [np.array([places[trace] for trace in each.traces]) for each in settings]
        self._duration_s = np.array([trace.duration_s for trace in traces])
        self._visible = np.array([field_mask(each.link_fields) for each in settings])

    def practice(self, rng: np.random.Generator, players: int) -> Simulator:
        """Random starts, the same for all runs with like traces, past the first segment."""
        trace_draw, stream_draw, start_draw = rng.random((3, players))
        index = np.concatenate([own[(trace_draw * len(own)).astype(int)] for own in self._places])
        streams = [s.streams[int(x * len(s.streams))] for s in self._settings for x in stream_draw]
        runs = len(self._settings)
        links = _UncheckedLinks(self._bank, index, self._visible.repeat(players, 0))
        simulator = Simulator(streams, links, np.tile(start_draw, runs) * self._duration_s[index])
        simulator.step(simulator.streams.startup_rung)
        return simulator

    def score(self, network: StackedActorCritic) -> list[Floats]:
        """Each run's QoE on each of its traces, always taking its likeliest rung."""
        players = max(map(len, self._places))
        index = np.concatenate([np.resize(own, players) for own in self._places])
        streams = [s.streams[n % len(s.streams)] for s in self._settings for n in range(players)]
        links = _UncheckedLinks(self._bank, index, self._visible.repeat(players, 0))
        simulator = Simulator(streams, links, np.zeros(len(index)))
        qoe = play_and_score(simulator, network.choose).qoe_mean.reshape(-1, players)
        return [own[: len(places)] for own, places in zip(qoe, self._places, strict=True)]


class Runs(Protocol):
    modules: torch.nn.ModuleList
    optimiser: torch.optim.Optimizer

    def learn(self, simulator: Simulator, share_done: float, rng: np.random.Generator) -> int: ...


def train_stack(
    runs: Runs,
    practice: Callable[[np.random.Generator], Simulator],
    videos: int,
    check: Callable[[], list[list[float]]],
    checks: int,
    checkpoint: Path,
    also_saved: Sequence[torch.nn.Module] = (),
    stop_after: int | None = None,
) -> list[list[list[float]]]:
    """Returns what `check` gave after each equal part. A run that was stopped carries on.

    `stop_after` ends it after so many parts.
    """
    modules, found = torch.nn.ModuleList([runs.modules, *also_saved]), []
    if checkpoint.exists():
        found = load_checkpoint(checkpoint, modules, runs.optimiser)["found"]
    for part in range(len(found), stop_after or checks):
        for video in range(videos * part // checks, videos * (part + 1) // checks):
            rng = np.random.default_rng(video)
            runs.learn(practice(rng), video / videos, rng)
        found.append(check())
        save_checkpoint(checkpoint, modules, runs.optimiser, {"found": found})
    return found[:stop_after]
