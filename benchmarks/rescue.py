"""What rescue and the model trained with it gain in the simulator, from paired starts.

The stream is the 1-40 Mbit/s ladder with an 18 s buffer, behind a 500 kB queue.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from benchmarks.datasets import WIDE_LADDER, Part, commuters, link_traces
from benchmarks.report import as_difference, as_percent, model_parser, print_table
from modem_bridge.sample import COUNTER_FIELD
from modem_bridge.traces import Trace
from modem_bridge.traces.trace import Floats
from offline_models.cell import content
from offline_models.cell.scenario import CellScenario
from offline_models.cell.traces import cell_traces
from offline_models.evaluation import PLAN, evaluate
from offline_models.intervals import bootstrap_interval
from offline_models.playback.link_summary import LINK_FIELDS, RADIO_FIELDS
from offline_models.playback.policy import Policy
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints, Stream, Transport
from offline_models.policies.catalog import RULES, load_policy
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.rescue.player_rules import DashJsRule, HlsJsRule
from offline_models.rescue.progress import Judge
from offline_models.simulation.episodes import Scores

UNWATCHED = Stream(WIDE_LADDER, buffer_target_s=18)
WATCHED = replace(UNWATCHED, rescue=True)
BASELINE = "ea3c-v1"
_PLAN_STARTS = 16  # it is slow, so its row is not paired with the others
_CELL_MEDIAN_MBPS = 10.0


class LowestRung:
    def choose(self, state: PlayerState) -> Ints:
        return state.allowed.argmax(axis=1)


def users(part: Part) -> list[Trace]:
    return [*link_traces("icellspeed", part), *commuters(part)]


def compare(model: str, traces: Sequence[Trace], starts: int) -> None:
    policy, baseline = load_policy(model), load_policy(BASELINE)

    def run(
        player: Policy | Literal["plan"], stream: Stream, judge: Judge | None = None
    ) -> dict[str, Floats]:
        count = _PLAN_STARTS if player == PLAN else starts
        scores = evaluate(player, traces, stream, LINK_FIELDS, starts=count, judge=judge)
        return {name: own.reshape(-1, count).mean(axis=1) for name, own in vars(scores).items()}

    def behind(queue_kb: float) -> Stream:
        return replace(WATCHED, transport=Transport(queue_kb))

    ours = f"{model}, rescue"
    runs = {
        BASELINE: run(baseline, UNWATCHED),
        f"{BASELINE}, rescue": run(baseline, WATCHED),
        model: run(policy, UNWATCHED),
        ours: run(policy, WATCHED),
        f"{ours}, 150 kB queue": run(policy, behind(150)),
        f"{ours}, 1 MB queue": run(policy, behind(1000)),
        f"{model}, hls.js's watchdog": run(policy, WATCHED, HlsJsRule()),
        f"{model}, dash.js's watchdog": run(policy, WATCHED, DashJsRule()),
        "robust-mpc, rescue": run(RULES["robust-mpc"], WATCHED),
        "plan": run(PLAN, UNWATCHED),
    }
    base, unavoidable_s = runs[BASELINE], run(LowestRung(), UNWATCHED)["stall_s"]
    weakest = np.argsort([np.median(trace.rate_mbps) for trace in traces])[: len(traces) // 3]

    def lead(own: Floats, other: Floats) -> str:
        return as_percent(bootstrap_interval(own - other), other.mean())

    def rows() -> Iterator[list[str]]:
        for name, own in runs.items():
            qoe = own["qoe_mean"]
            yield [
                name,
                f"{qoe[weakest].mean():.2f}",
                lead(runs[ours]["qoe_mean"][weakest], qoe[weakest]),
                f"{qoe.mean():.2f}",
                lead(runs[ours]["qoe_mean"], qoe),
                f"{(own['stall_s'] - unavoidable_s).mean():.2f}",
                f"{own['abandoned'].mean():.2f}",
                f"{own['wasted_share'].mean():.1%}, {own['wasted_share'].max():.1%}",
            ]

    header = ["Player", "Weakest third", "Our lead", "All", "Our lead", "Avoidable stall, s"]
    print_table([*header, "Rescues", "Wasted: mean, worst"], rows())
    print(f"\n{len(traces)} users, {starts} starts each. Intervals resample users.")
    before, after = base["qoe_mean"], runs[ours]["qoe_mean"]
    print_table(
        ["User", BASELINE, ours],
        ([traces[u].name, f"{before[u]:.2f}", f"{after[u]:.2f}"] for u in np.argsort(before)),
    )
    print(
        f"\nThe least gain of a user: {((after - before) / np.maximum(abs(before), 5)).min():+.1%}"
    )


def fine_traces() -> list[Trace]:
    """Synthetic, with a sample every 40 ms, and scaled to suit the ladder."""
    cell = CellScenario()
    videos = content.synthetic_videos(cell.users, 100)
    programme = content.Programme(
        [content.cell_stream(video, 4, 100) for video in videos], cell.users
    )
    traces = cell_traces(cell, "wmmse", programme, 8, 0, 300, cell.slot_s)
    scale = _CELL_MEDIAN_MBPS / np.median([trace.mean_mbps for trace in traces])
    return [
        replace(
            trace,
            rate_mbps=trace.rate_mbps * scale,
            link={**trace.link, "mac_rate_mbps": trace.link["mac_rate_mbps"] * scale},
        )
        for trace in traces
        if trace.mean_mbps * scale > 2 * WIDE_LADDER.bitrates_mbps[0]
    ]


def link_data_row(model: str, name: str, traces: Sequence[Trace], starts: int) -> list[str]:
    """Rungs are chosen without link data, so that only the mid-download choice reads it."""
    policy = load_policy(model)
    assert isinstance(policy, OnnxPolicy)
    policy.shape = policy.shape.model_copy(update={"link_fields": ()})

    def by_user(scores: Scores) -> Floats:
        return scores.qoe_mean.reshape(-1, starts).mean(axis=1)

    bare, counter, radio, both = (
        by_user(evaluate(policy, traces, WATCHED, fields, starts=starts))
        for fields in ((), (COUNTER_FIELD,), RADIO_FIELDS, LINK_FIELDS)
    )
    gains = (counter - bare, radio - bare, both - counter)
    return [name, f"{bare.mean():.2f}", *(as_difference(bootstrap_interval(g), 3) for g in gains)]


def main() -> None:
    parser = model_parser(__doc__)
    parser.add_argument("--starts", type=int, default=256)
    options = parser.parse_args()
    traces = users(options.part)
    compare(options.model, traces, options.starts)
    sets = ("Users", traces, options.starts), ("Synthetic cell", fine_traces(), 32)
    print_table(
        ["Traces", "QoE, progress alone", "Counter", "Radio alone", "Radio over counter"],
        (link_data_row(options.model, *each) for each in sets),
    )


if __name__ == "__main__":
    main()
