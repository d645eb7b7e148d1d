"""What tuning gains over a user's life, through the real daemon. About 50 CPU-minutes.

Each held-out iCellSpeed site is one user, and the longest held-out ucc-4g runs are commuters.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from agent.replay import run_replay, simulate_from
from agent.settings import load_settings
from benchmarks.datasets import WIDE_LADDER, Part, link_traces
from benchmarks.report import as_percent, model_parser, print_table
from modem_bridge.traces import Trace, join_traces
from modem_bridge.traces.trace import Floats
from offline_models.evaluation import bootstrap_interval
from offline_models.experts.plan import play_plan
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.stream import Stream

_COMMUTES, _RUNS_PER_COMMUTER = ("bus", "car", "pedestrian"), 3


@dataclass(frozen=True)
class Life:
    """Scores are per video."""

    name: str
    served: Floats
    offline: Floats
    plan: Floats
    first_promotion_min: float | None
    promotions: int
    rollbacks: int
    cpu_share: float

    def last_third(self, scores: Floats) -> Floats:
        return scores[-max(1, len(scores) // 3) :]

    @property
    def gain_over_plan(self) -> float:
        return float((self.served - self.offline).mean() / abs(self.plan.mean()))


def commuters(part: Part) -> list[Trace]:
    runs = sorted(link_traces("ucc-4g", part), key=lambda run: -run.duration_s)
    by_kind = {
        kind: [run for run in runs if Path(run.name).parent.name == kind] for kind in _COMMUTES
    }
    return [join_traces(own[:_RUNS_PER_COMMUTER], kind) for kind, own in by_kind.items() if own]


def live(model: str, stream: Stream, trace: Trace) -> Life:
    with TemporaryDirectory() as folder:
        settings = load_settings(None, {"state_dir": folder, "model": model})
        result = run_replay(trace, stream, LINK_FIELDS, settings)
    timeline = result.timeline
    return Life(
        trace.name,
        result.served.qoe_mean,
        result.offline.qoe_mean,
        play_plan(simulate_from(trace, stream, ())(result.video_starts_s)).qoe_mean,
        timeline.time_s[timeline.tuned.index(True)] / 60 if any(timeline.tuned) else None,
        result.promotions,
        result.rollbacks,
        result.status.tuner.cpu_s / result.viewing_s,
    )


def _user_row(life: Life) -> list[object]:
    gain, first = life.served - life.offline, life.first_promotion_min
    return [
        life.name,
        *(f"{scores.mean():.2f}" for scores in (life.offline, life.served, life.plan)),
        f"{life.gain_over_plan:+.1%}",
        f"{life.last_third(gain).mean():+.2f}",
        "never" if first is None else f"{first:.0f}",
        f"{life.promotions}/{life.rollbacks}",
        f"{life.cpu_share:.1%}",
    ]


def _group_row(name: str, lives: Sequence[Life]) -> list[object]:
    row: list[object] = [name, len(lives)]
    for whole_life in (True, False):
        served, offline, plan = (
            [
                s if whole_life else life.last_third(s)
                for life in lives
                for s in [getattr(life, kind)]
            ]
            for kind in ("served", "offline", "plan")
        )
        users = [user for user, scores in enumerate(served) for _ in scores]
        base = np.concatenate(offline)
        gain = bootstrap_interval(np.concatenate(served) - base, users)
        gap = (np.concatenate(plan) - base).mean()
        row += [f"{base.mean():.2f}", as_percent(gain, base.mean()), f"{gain.mean / gap:.0%}"]
    return [*row, f"{min(life.gain_over_plan for life in lives):+.1%}"]


def main() -> None:
    parser = model_parser(__doc__)
    parser.add_argument("--buffer-s", type=float, nargs="+", default=[18, 60])
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    # Users are ranked by their link, not by a score, so that luck does not choose the group.
    sites = sorted(link_traces("icellspeed", options.part), key=lambda site: site.mean_mbps)
    weak, users = round(len(sites) / 3), sites + commuters(options.part)
    for buffer_s in options.buffer_s:
        stream = Stream(WIDE_LADDER, buffer_target_s=buffer_s)
        lives: list[Life] = []

        def user_rows(stream: Stream, lives: list[Life]) -> Iterator[list[object]]:
            with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
                for life in pool.map(partial(live, options.model, stream), users):
                    lives.append(life)
                    yield _user_row(life)

        print(f"\nBuffer {buffer_s:g} s")
        header = ["User", "Offline", "Served", "Plan", "Gain, of plan", "Gain, last third"]
        print_table(
            [*header, "First promotion, min", "Promotions/rollbacks", "CPU"],
            user_rows(stream, lives),
        )
        groups = {
            "Weakest third": lives[:weak],
            "Other sites": lives[weak : len(sites)],
            "Commuters": lives[len(sites) :],
        }
        spans = [
            f"{span}: {what}"
            for span in ("Life", "Last third")
            for what in ("offline", "gain", "gap closed")
        ]
        print_table(
            ["Group", "Users", *spans, "Worst user, of plan"],
            (_group_row(*group) for group in groups.items()),
        )


if __name__ == "__main__":
    main()
