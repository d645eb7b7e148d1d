"""What link data adds: one model with it and without, on held-out sites and runs."""

from collections.abc import Iterator

from benchmarks.datasets import LINK_SETS, WIDE_LADDER, Part, link_traces, source_of, windows
from benchmarks.report import as_difference, model_parser, print_table
from modem_bridge.sample import COUNTER_FIELD
from offline_models.evaluation import bootstrap_interval, evaluate
from offline_models.playback.link_summary import LINK_FIELDS, RADIO_FIELDS
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy

BUFFERS_S = (12, 18, 30, 60)


def rows(model: str, part: Part) -> Iterator[list[str]]:
    policy = load_policy(model)
    for link_set in LINK_SETS:
        # Overlapping windows average out where a video happens to start.
        traces = windows(link_traces(link_set, part), step_s=40)
        # A window that cannot carry the lowest rung loops for hours, and would drown the rest.
        traces = [trace for trace in traces if trace.mean_mbps >= WIDE_LADDER.bitrates_mbps[0]]
        sources = [source_of(trace) for trace in traces]
        for buffer_s in BUFFERS_S:
            stream = Stream(WIDE_LADDER, buffer_target_s=buffer_s)
            bare, counter, radio, both = (
                evaluate(policy, traces, stream, fields).qoe_mean
                for fields in ((), (COUNTER_FIELD,), RADIO_FIELDS, LINK_FIELDS)
            )
            pairs = (counter, bare), (radio, bare), (both, counter), (both, bare)
            gains = [bootstrap_interval(better - base, sources) for better, base in pairs]
            yield [
                link_set,
                str(buffer_s),
                f"{bare.mean():.2f}",
                *(as_difference(gain, 2) for gain in gains),
                f"{gains[-1].mean / bare.mean():+.1%}" if bare.mean() > 1 else "",
            ]


def main() -> None:
    options = model_parser(__doc__).parse_args()
    header = ["Set", "Buffer, s", "QoE, no link data", "Counter", "Radio alone"]
    print_table(
        [*header, "Radio over counter", "Both", "Both, as a share"],
        rows(options.model, options.part),
    )


if __name__ == "__main__":
    main()
