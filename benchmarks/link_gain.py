"""What link data adds, and what it costs when it is faulty: one model with it and without."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.datasets import DATA_DIR, Part, link_traces
from benchmarks.report import as_percent, model_parser, print_table
from benchmarks.rescue import UNWATCHED, WATCHED, users
from modem_bridge.sample import COUNTER_FIELD
from modem_bridge.traces import Trace, read_traces
from modem_bridge.traces.trace import Floats
from offline_models.evaluation import evaluate
from offline_models.intervals import bootstrap_interval
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy
from offline_models.simulation.link_faults import Fault

BUFFERS_S = (12, 18, 30, 60)
_STARTS = 96
_LEAST_QOE = 5  # a user's change is a share of its QoE, or of this if that is larger
FAULTS = {
    "None": Fault(),
    "A background download, 10 Mbit/s": Fault(other_mbps=10),
    "A second player, 8 Mbit/s for 2 s in 4": Fault(other_mbps=8, cycle_s=4, other_share=0.5),
    "A counter at zero": Fault(counter_gain=0),
    "Samples 1 s late": Fault(late_s=1),
    "A counter read every 2 s": Fault(counter_period_s=2),
    "Frozen for 4 s in 10": Fault(cycle_s=10, frozen_share=0.4),
}


def _by_trace(
    policy: Policy,
    traces: Sequence[Trace],
    stream: Stream,
    fields: Collection[str],
    fault: Fault | None = None,
) -> Floats:
    scores = evaluate(policy, traces, stream, fields, starts=_STARTS, fault=fault)
    return scores.qoe_mean.reshape(-1, _STARTS).mean(axis=1)


def _gain(qoe: Floats, bare: Floats) -> list[str]:
    worst = ((qoe - bare) / np.maximum(abs(bare), _LEAST_QOE)).min()
    return [as_percent(bootstrap_interval(qoe - bare), bare.mean()), f"{worst:+.1%}"]


def rows(model: str, part: Part) -> Iterator[list[str]]:
    """Each user's score is its mean over BUFFERS_S."""
    policy, traces = load_policy(model), users(part)
    for name, stream in (("Rescue off", UNWATCHED), ("Rescue on", WATCHED)):
        streams = [replace(stream, buffer_target_s=buffer_s) for buffer_s in BUFFERS_S]
        bare, counter, both = (
            np.mean([_by_trace(policy, traces, each, fields) for each in streams], axis=0)
            for fields in ((), (COUNTER_FIELD,), LINK_FIELDS)
        )
        yield [name, f"{bare.mean():.2f}", *_gain(both, bare), _gain(both, counter)[0]]


def fault_rows(model: str, part: Part) -> Iterator[list[str]]:
    policy, traces, streams = load_policy(model), users(part), (UNWATCHED, WATCHED)
    bare = [_by_trace(policy, traces, stream, ()) for stream in streams]
    for name, fault in FAULTS.items():
        faulty = (_by_trace(policy, traces, stream, LINK_FIELDS, fault) for stream in streams)
        yield [name, *(cell for pair in zip(faulty, bare, strict=True) for cell in _gain(*pair))]


def other_rows(model: str, part: Part) -> Iterator[list[str]]:
    policy, gaming = (
        load_policy(model),
        read_traces(sorted(DATA_DIR.glob("wheels-gaming/**/*.csv"))),
    )
    sets = {"Wheels": link_traces("wheels-dl", part), "Logs of a game's traffic": gaming}
    for name, traces in sets.items():
        yield [
            name,
            *(
                f"{_by_trace(policy, traces, stream, fields).mean():.2f}"
                for stream in (UNWATCHED, WATCHED)
                for fields in ((), LINK_FIELDS)
            ),
        ]


def main() -> None:
    options = model_parser(__doc__).parse_args()
    given = options.model, options.part
    header = ["Player", "QoE, no link data", "Link data's gain", "Worst user", "Radio over counter"]
    print_table(header, rows(*given))
    print_table(
        ["Fault", "Rescue off", "Worst user", "Rescue on", "Worst user"], fault_rows(*given)
    )
    header = ["Traces", "Rescue off: without", "With", "Rescue on: without", "With"]
    print_table(header, other_rows(*given))


if __name__ == "__main__":
    main()
