"""Whole videos played to the end, and their scores."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, astuple, dataclass

import numpy as np

from modem_bridge.traces.trace import Floats, Trace
from offline_models.playback.link_summary import LINK_FIELDS, field_mask
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints, Stream
from offline_models.simulation.links import Links, TraceBank
from offline_models.simulation.simulator import Simulator, Step


@dataclass(frozen=True)
class Scores:
    """One value per video. The first segment is start-up and is left out, as the field does."""

    qoe_mean: Floats
    qoe_sum: Floats
    bitrate_mbps: Floats
    stall_s: Floats
    switches: Floats

    def means(self) -> dict[str, float]:
        return {name: float(values.mean()) for name, values in asdict(self).items()}


def concatenate_scores(parts: Sequence[Scores]) -> Scores:
    return Scores(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))


def recorded_fields(trace: Trace) -> tuple[str, ...]:
    """The link fields that a replay of this trace shows by default.

    A bare throughput trace shows none, as in published benchmarks. One with radio columns shows
    them, and the byte counter that every device has.
    """
    return LINK_FIELDS if trace.link else ()


def simulate(
    traces: Sequence[Trace], stream: Stream, link_fields: Collection[str] | None = None
) -> Simulator:
    """One player at the start of each trace. `link_fields` None means the recorded ones."""
    visible = [
        field_mask(recorded_fields(t) if link_fields is None else link_fields) for t in traces
    ]
    links = Links(TraceBank(traces), np.arange(len(traces)), np.array(visible))
    return Simulator([stream] * len(traces), links, np.zeros(len(traces)))


def play(simulator: Simulator, choose: Callable[[PlayerState], Ints]) -> list[Step]:
    steps = [simulator.step(simulator.streams.startup_rung)]
    while not simulator.done:
        steps.append(simulator.step(choose(simulator.state)))
    return steps


def score(simulator: Simulator, steps: Sequence[Step]) -> Scores:
    rungs = np.array([step.rung for step in steps])
    qoe = np.array([step.qoe for step in steps[1:]])
    return Scores(
        qoe_mean=qoe.mean(axis=0),
        qoe_sum=qoe.sum(axis=0),
        bitrate_mbps=simulator.streams.bitrate_mbps[simulator.streams.players, rungs[1:]].mean(0),
        stall_s=np.sum([step.stall_s for step in steps[1:]], axis=0),
        switches=(np.diff(rungs, axis=0) != 0).sum(axis=0).astype(float),
    )


def play_and_score(simulator: Simulator, choose: Callable[[PlayerState], Ints]) -> Scores:
    return score(simulator, play(simulator, choose))
