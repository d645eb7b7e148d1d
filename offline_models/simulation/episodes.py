"""Whole videos played to the end, and their scores."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass, field

import numpy as np

from modem_bridge.traces.trace import Floats, Trace
from offline_models.playback.link_summary import LINK_FIELDS, field_mask
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints, Stream
from offline_models.simulation.link_faults import LinkFaults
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
    # Downloads given up, and their share of all bytes carried. Both count the first segment too.
    abandoned: Floats = field(default_factory=lambda: np.zeros(1), kw_only=True)
    wasted_share: Floats = field(default_factory=lambda: np.zeros(1), kw_only=True)

    def means(self) -> dict[str, float]:
        return {name: float(values.mean()) for name, values in asdict(self).items()}


def concatenate_scores(parts: Sequence[Scores]) -> Scores:
    def joined(name: str) -> Floats:
        return np.concatenate([np.broadcast_to(vars(p)[name], p.qoe_mean.shape) for p in parts])

    return Scores(**{name: joined(name) for name in Scores.__dataclass_fields__})


def recorded_fields(trace: Trace) -> tuple[str, ...]:
    """The link fields that a replay of this trace shows by default.

    A bare throughput trace shows none, as in published benchmarks. One with radio columns shows
    them, and the byte counter that every device has.
    """
    return LINK_FIELDS if trace.link else ()


def simulate(
    traces: Sequence[Trace],
    stream: Stream,
    link_fields: Collection[str] | None = None,
    starts: int | Floats = 1,
    faults: LinkFaults | None = None,
) -> Simulator:
    """`starts` players on each trace, evenly spaced from its beginning; a trace loops at its end.

    `starts` may also give each start as a share of the trace. `link_fields` None means the
    recorded ones.
    """
    shares = np.arange(starts) / starts if isinstance(starts, int) else starts
    visible = [
        field_mask(recorded_fields(t) if link_fields is None else link_fields) for t in traces
    ]
    trace_index = np.arange(len(traces)).repeat(len(shares))
    links = Links(TraceBank(traces), trace_index, np.array(visible)[trace_index], faults=faults)
    start_s = np.outer([trace.duration_s for trace in traces], shares).ravel()
    return Simulator([stream] * len(start_s), links, start_s)


def play(simulator: Simulator, choose: Callable[[PlayerState], Ints]) -> list[Step]:
    steps = [simulator.step(simulator.streams.startup_rung)]
    while not simulator.done:
        steps.append(simulator.step(choose(simulator.state)))
    return steps


def score(simulator: Simulator, steps: Sequence[Step]) -> Scores:
    rungs = np.array([step.rung for step in steps])
    qoe = np.array([step.qoe for step in steps[1:]])
    streams = simulator.streams
    bitrates_mbps = streams.bitrate_mbps[streams.players, rungs[1:]] / streams.playback_rate
    wasted_mbit = np.sum([step.wasted_mbit for step in steps], axis=0)
    return Scores(
        qoe_mean=qoe.mean(axis=0),
        qoe_sum=qoe.sum(axis=0),
        bitrate_mbps=bitrates_mbps.mean(axis=0),
        stall_s=np.sum([step.stall_s for step in steps[1:]], axis=0),
        switches=(np.diff(rungs, axis=0) != 0).sum(axis=0).astype(float),
        abandoned=np.sum([step.abandoned for step in steps], axis=0),
        wasted_share=wasted_mbit / (wasted_mbit + np.sum([s.size_mbit for s in steps], axis=0)),
    )


def play_and_score(simulator: Simulator, choose: Callable[[PlayerState], Ints]) -> Scores:
    return score(simulator, play(simulator, choose))
