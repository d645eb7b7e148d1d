"""The model against the best rule, over a grid of ladders, segments, buffers and QoE weights."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.datasets import DATA_DIR, SUITES, Part, windows
from benchmarks.report import as_percent, model_parser, print_table
from modem_bridge.traces import Trace
from offline_models.evaluation import evaluate
from offline_models.intervals import bootstrap_interval
from offline_models.playback.ladder import Ladder
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream
from offline_models.playback.video import read_video
from offline_models.policies.catalog import RULES, load_policy

_TRACES_PER_SUITE = 20
_LINK_MBPS = 2.0  # each suite is scaled to this median, so that every cell has choices to make


def _ladder(lowest_kbps: float, highest_kbps: float, rungs: int) -> Ladder:
    return Ladder(np.geomspace(lowest_kbps, highest_kbps, rungs).tolist())


def grid() -> Iterator[tuple[str, Stream, float]]:
    """Each cell's name, its stream, and a factor on the link's rate."""
    usual = Stream(buffer_target_s=30)
    for rungs in (1, 2, 3, 4, 9, 16):
        yield f"{rungs} rungs", replace(usual, ladder=_ladder(300, 4300, rungs)), 1
    widest = replace(usual, ladder=_ladder(50, 500_000, 16))
    for scale in (0.25, 10, 200):
        yield f"50 kbit/s to 500 Mbit/s, link x{scale}", widest, scale
    for segment_s, buffer_s in (
        (1, 6),
        (1, 30),
        (2, 6),
        (2, 10),
        (2, 60),
        (4, 6),
        (4, 12),
        (6, 18),
        (10, 30),
        (10, 600),
        (4, 600),
        (1, 600),
    ):
        stream = Stream(
            segment_s=segment_s, buffer_target_s=buffer_s, segments=max(48, 192 // segment_s)
        )
        yield f"{segment_s} s segments, {buffer_s} s buffer", stream, 1
    yield "unknown length", replace(usual, length_known=False), 1
    yield "unknown length, 20 minutes", replace(usual, length_known=False, segments=300), 1
    yield "300 ms to first byte", replace(usual, first_byte_s=0.3), 1
    for preset in ("log", "hd", "vr"):
        yield f"{preset} QoE", replace(usual, qoe=Qoe(preset)), 1
    for stall_weight, switch_weight in ((1, 1), (20, 1), (4.3, 0), (4.3, 3)):
        name = f"stall weight {stall_weight}, switch weight {switch_weight}"
        yield name, replace(usual, qoe=Qoe("linear", stall_weight, switch_weight)), 1
    for genre in sorted((DATA_DIR / "comyco/videos").iterdir()):
        video = max(map(read_video, sorted(genre.iterdir())), key=lambda v: len(v.sizes_bytes))
        assert video.ladder
        segments = min(len(video.sizes_bytes), 48)
        stream = replace(
            usual, ladder=video.ladder, sizes_bytes=video.sizes_bytes, segments=segments
        )
        yield f"Comyco {genre.name}", stream, 1
    yield "Comyco, sizes unknown", replace(stream, sizes_known_ahead=0), 1


def _scaled(traces: list[Trace], factor: float) -> list[Trace]:
    return [replace(trace, rate_mbps=trace.rate_mbps * factor) for trace in traces]


def _traces(part: Part) -> list[Trace]:
    chosen = []
    for suite in SUITES:
        traces = suite.traces(part) if part == "test" else windows(suite.traces(part), 300, most=4)
        if traces:
            factor = _LINK_MBPS / float(np.median([trace.mean_mbps for trace in traces]))
            places = np.unique(np.linspace(0, len(traces) - 1, _TRACES_PER_SUITE).astype(int))
            chosen += _scaled([traces[place] for place in places], factor)
    return chosen


def main() -> None:
    options = model_parser(__doc__).parse_args()
    policy, unscaled, leads = load_policy(options.model), _traces(options.part), []

    def rows() -> Iterator[list[str]]:
        for name, stream, scale in grid():
            traces = _scaled(unscaled, scale)
            rules = {key: evaluate(rule, traces, stream).qoe_mean for key, rule in RULES.items()}
            best = max(rules, key=lambda key: rules[key].mean())
            ours, base = evaluate(policy, traces, stream).qoe_mean, rules[best].mean()
            lead = bootstrap_interval(ours - rules[best])
            leads.append(lead.mean / abs(base))
            yield [name, f"{ours.mean():.3f}", f"{best} {base:.3f}", as_percent(lead, base)]

    print_table(["Stream", "Model", "Best rule", "Lead"], rows())
    behind = sum(lead < -0.01 for lead in leads)
    print(
        f"\n{len(unscaled)} traces. Lead: median {np.median(leads):+.1%}, "
        f"mean {np.mean(leads):+.1%}."
    )
    print(
        f"{behind} of {len(leads)} cells are more than 1% behind; the worst is {min(leads):+.1%}."
    )


if __name__ == "__main__":
    main()
