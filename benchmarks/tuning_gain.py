"""What tuning gains over users' lives, through the real daemon at the default budget.

Every figure is paired: the column that serves at a moment and the offline policy both play the
stretch that follows, from 256 starts or more. About two CPU-minutes for a weak user's hour.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agent.replay import simulate_from
from agent.replay.paired import Paired, Tenure, measure_paired
from agent.tuning import gate
from agent.tuning.evidence import gains_of
from benchmarks.datasets import WIDE_LADDER, Part, commuters, drivers, sites
from benchmarks.lives import Life, live
from benchmarks.report import as_percent, model_parser, print_table
from modem_bridge.traces.trace import Floats, Trace, join_traces
from offline_models.experts.plan import play_plan
from offline_models.intervals import bootstrap_interval
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream

GROUPS = ("weak", "others", "commuters", "starlink", "drivers", "mover")
_EARLY_S, _FOLLOWING_S, _STAY_S = 1800.0, 1800.0, 900.0
_LEAST_QOE = 5.0  # a gain is given as a share of the offline QoE, or of this if that is larger
_PLANNED_STARTS = 32
_GATE_TRIALS, _GATE_MINUTES, _GATE_SHIFTS = 200, 30, (-0.03, 0, 0.03, 0.1)


class Gain(NamedTuple):
    """QoE per segment."""

    offline: float
    gain: float

    @classmethod
    def of(cls, paired: Paired) -> "Gain":
        return cls(paired.offline.qoe_mean.mean(), paired.gains.mean())

    @property
    def share(self) -> float:
        return self.gain / max(abs(self.offline), _LEAST_QOE)


@dataclass(frozen=True)
class User:
    name: str
    life: Gain  # whatever served at each moment
    early: Gain | None  # the column of minute 30, on the half hour that follows
    late: Gain | None  # the last column, on the half hour that follows
    ungated: Gain | None  # the last candidate, on the same
    lived: float
    gap_to_plan: float | None
    first_promotion_min: float | None
    promotions: int
    rollbacks: int
    cpu_share: float
    block_gains: Floats  # of each round's column, on the blocks that followed it


def users_of(group: str, part: Part) -> list[Trace]:
    if group == "commuters":
        return commuters(part)
    if group in ("starlink", "drivers"):
        return drivers(part)[:1] if group == "starlink" else drivers(part)[1:]
    ranked = sites(part)
    if group == "mover":
        stays = [
            site.cut(turn * _STAY_S, (turn + 1) * _STAY_S)
            for turn in range(2)
            for site in (ranked[-1], ranked[0])
        ]
        return [join_traces(stays, "strong, weak, strong, weak")]
    weak = round(len(ranked) / 3)
    return ranked[:weak] if group == "weak" else ranked[weak:]


def _following(life: Life, trace: Trace, at_s: float, column: Policy | None = None) -> Gain | None:
    replay = life.replay
    if at_s > replay.trace.duration_s + 1 or trace.duration_s - at_s < _FOLLOWING_S / 3:
        return None
    column = column or [tenure.policy for tenure in replay.tenures if tenure.from_s <= at_s][-1]
    ahead, tenures = trace.cut(at_s, at_s + _FOLLOWING_S), [replay.tenures[0], Tenure(0, column)]
    return Gain.of(measure_paired(ahead, replay.stream, LINK_FIELDS, tenures))


def _gap_to_plan(life: Life) -> float:
    replay, paired = life.replay, life.replay.paired
    some = np.linspace(0, len(paired.starts_s) - 1, _PLANNED_STARTS).astype(int)
    at = simulate_from(replay.trace, replay.stream, ())
    plan = play_plan(at(paired.starts_s[some].tolist()))
    return float((plan.qoe_mean - paired.offline.qoe_mean[some]).mean())


def study(model: str, stream: Stream, trace: Trace, life_s: float, *, with_plan: bool) -> User:
    life = live(model, stream, trace.cut(0, life_s))
    replay, timeline = life.replay, life.replay.timeline
    newest = [
        result.scores.get(column.name, [])
        for job, result in life.rounds
        if (column := job.challenger or job.serving)
    ]
    return User(
        trace.name,
        Gain.of(replay.paired),
        _following(life, trace, _EARLY_S),
        _following(life, trace, life_s) if life_s != _EARLY_S else None,
        _following(life, trace, life_s, life.candidate),
        (replay.served.qoe_mean - replay.offline.qoe_mean).mean(),
        _gap_to_plan(life) if with_plan else None,
        timeline.time_s[timeline.tuned.index(True)] / 60 if any(timeline.tuned) else None,
        replay.promotions,
        replay.rollbacks,
        replay.status.tuner.cpu_s / replay.viewing_s,
        gains_of([score for scores in newest for score in scores]),
    )


def _user_row(user: User) -> list[object]:
    first, gap = user.first_promotion_min, user.gap_to_plan
    return [
        user.name,
        *(
            f"{span.offline:.2f} {span.gain:+.2f} ({span.share:+.1%})" if span else ""
            for span in (user.life, user.early, user.late, user.ungated)
        ),
        f"{user.lived:+.2f}",
        f"{user.life.gain / gap:.0%} of {gap:.1f}" if gap else "",
        "never" if first is None else f"{first:.0f}",
        f"{user.promotions}/{user.rollbacks}",
        f"{user.cpu_share:.1%}",
    ]


def _group_row(name: str, users: Sequence[User]) -> list[object]:
    row: list[object] = [name, len(users)]
    for spans in zip(
        *((user.life, user.early, user.late, user.ungated) for user in users), strict=True
    ):
        known = [span for span in spans if span]
        if not known:
            row.append("")
            continue
        offline, gains = np.array(known).T
        base, worst = offline.mean(), min(span.share for span in known)
        scale = max(abs(base), _LEAST_QOE)
        gain = (
            as_percent(bootstrap_interval(gains), scale) if len(known) > 1 else f"{gains[0]:+.2f}"
        )
        row.append(f"{base:.2f}, {gain}, worst {worst:+.1%}")
    return row


def gate_pass_rate(users: Sequence[User], shift: float) -> float:
    """How often a line of columns whose true gain is `shift` of the QoE passes in half an hour.

    Its scores are runs of a user's own, less their mean, so the noise is that of real links.
    """
    rng, passed = np.random.default_rng(0), []
    for user in users:
        noise, qoe = user.block_gains - user.block_gains.mean(), max(user.life.offline, _LEAST_QOE)
        for runs in rng.integers(len(noise), size=(_GATE_TRIALS, _GATE_MINUTES // 3, 1)):
            gains = noise[(runs + np.arange(3)).ravel() % len(noise)] + shift * qoe
            looks = (gains[:blocks] for blocks in (4, 6, 8, *range(11, _GATE_MINUTES, 3)))
            passed.append(
                any(
                    seen[-2:].mean() > 0
                    and gate.passes(seen + qoe, 0 * seen + qoe, 0 * seen + qoe, k)
                    for k, seen in enumerate(looks, start=1)
                )
            )
    return float(np.mean(passed))


def main() -> None:
    parser = model_parser(__doc__)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--every", type=int, default=1, help="take every n-th user of a group")
    parser.add_argument("--minutes", type=float, default=60, help="of each life, at most")
    parser.add_argument("--buffer-s", type=float, default=18)
    parser.add_argument("--rescue", choices=("on", "off"), default="on")
    options = parser.parse_args()
    stream = Stream(WIDE_LADDER, buffer_target_s=options.buffer_s)
    stream = replace(stream, rescue=options.rescue == "on")
    groups: dict[str, list[User]] = {group: [] for group in options.groups}

    def user_rows() -> Iterator[list[object]]:
        for group, users in groups.items():
            for trace in users_of(group, options.part)[:: options.every]:
                life_s, with_plan = options.minutes * 60, group == "starlink"
                users.append(study(options.model, stream, trace, life_s, with_plan=with_plan))
                yield _user_row(users[-1])

    spans = [
        "Life: offline QoE, gain",
        "After 30 minutes",
        "After the life",
        "The same, with no gate",
    ]
    more = ["Lived", "Gap to plan closed", "First promotion, min", "Promotions/rollbacks", "CPU"]
    print_table(["User", *spans, *more], user_rows())
    everyone = [user for users in groups.values() for user in users]
    rows = (_group_row(*group) for group in (groups | {"all": everyone}).items())
    print_table(["Group", "Users", *spans], rows)
    print_table(
        ["True gain", "Passes the gate within 30 minutes"],
        ([f"{shift:+.0%}", f"{gate_pass_rate(everyone, shift):.0%}"] for shift in _GATE_SHIFTS),
    )


if __name__ == "__main__":
    main()
