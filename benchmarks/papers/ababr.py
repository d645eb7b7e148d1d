"""The ABABR paper's comparison (docs/papers/ababr.md)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.datasets import SUITES, Suite, source_of, windows
from benchmarks.papers.learned import cost_of, curve_of, train_seeds
from benchmarks.papers.lumos import LUMOS_5G, four_second_stream
from benchmarks.papers.study import Arrays, Study, lead, plot_curves, study_parser, with_seed_range
from benchmarks.report import print_table
from modem_bridge.traces.trace import Floats, Trace
from offline_models.evaluation import evaluate, mean_ranks
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import RULES
from offline_models.training.methods import METHODS, with_changes

_PENSIEVE, _FCC = (next(s for s in SUITES if s.name == name) for name in ("HSDPA", "FCC-18"))
_NO_BOTTLENECK, _NO_ADVERSARY = "shape.bottleneck=0", "imitation.adversary_weight=0"
_IMITATING = "rule.value_weight=0", "rule.passes=16"  # the critic serves only later tuning
_ITERATIONS, _PLAYERS = 12, "players=64"


@dataclass(frozen=True)
class Learned:
    method: str
    changes: Sequence[str] = ()


EQUAL_SAMPLES = {
    "ABABR": Learned("ababr-published", _IMITATING),
    "Comyco": Learned("ababr-published", [*_IMITATING, _NO_BOTTLENECK, _NO_ADVERSARY]),
    "Pensieve": Learned("pensieve-published", ["entropy_weight=5,0.1"]),
    "MERINA": Learned("merina-published", ["rule.minibatch=128", "imitation_iterations=6"]),
}
# These get as much CPU time as ABABR took.
EQUAL_TIME = {
    "Comyco, equal time": EQUAL_SAMPLES["Comyco"],
    "Pensieve, equal time": EQUAL_SAMPLES["Pensieve"],
    # Its imitation grows with the budget. After a short one, it unlearns more than it learns.
    "MERINA, equal time": Learned(
        "merina-published", ["rule.minibatch=128", "imitation_iterations=25"]
    ),
}
ABLATIONS = {
    "No bottleneck": Learned("ababr-published", [*_IMITATING, _NO_BOTTLENECK]),
    "No adversary": Learned("ababr-published", [*_IMITATING, _NO_ADVERSARY]),
}


def _set_ups(
    skipped: list[str],
) -> Iterator[tuple[str, Suite, list[Trace], Stream, dict[str, Learned]]]:
    """The paper tests on HSDPA and FCC-16. FCC-18's traces that the ladder spans stand in."""
    stream = _PENSIEVE.stream
    broadband = [trace for trace in _FCC.traces("test") if trace.mean_mbps < 6]
    test = _PENSIEVE.traces("test") + broadband
    ablations = {} if "ablations" in skipped else ABLATIONS
    if "3G" not in skipped:
        yield "3G", _PENSIEVE, test, stream, EQUAL_SAMPLES | EQUAL_TIME | ablations
    if "5G" not in skipped:
        test = windows(LUMOS_5G.traces("test"), 200, most=3)
        yield "5G", LUMOS_5G, test, four_second_stream(), EQUAL_SAMPLES | EQUAL_TIME


def _score(policies: Sequence[Policy], test: list[Trace], stream: Stream) -> Arrays:
    return {"qoe": np.array([evaluate(policy, test, stream).qoe_mean for policy in policies])}


def _print(title: str, qoe: dict[str, Floats], facts: dict[str, Arrays], test: list[Trace]) -> None:
    groups, ours = [source_of(trace) for trace in test], qoe["ABABR"]

    def rows() -> Iterator[list[str]]:
        for name, own in qoe.items():
            ahead = lead(ours, own, groups) * (name != "ABABR")
            yield [name, *cost_of(facts.get(name)), with_seed_range(own, 3), ahead]

    heading = f"{title}, {len(test)} videos"
    print_table([heading, "Samples", "CPU-s", "QoE (range of seeds)", "ABABR's lead"], rows())
    for learned in (EQUAL_SAMPLES, ["ABABR", *EQUAL_TIME]):
        names = [*learned, "bb", "robust-mpc"]
        table = np.array([np.broadcast_to(qoe[name], ours.shape) for name in names])
        ranks = np.array([mean_ranks(table[:, seed]) for seed in range(len(ours))]).T
        ranked = (with_seed_range(own[:, None], 1) for own in ranks)
        print("Mean rank:", "; ".join(map(" ".join, zip(names, ranked, strict=True))))


def main() -> None:
    study, panels = Study("ababr", study_parser(__doc__, seeds=3).parse_args()), {}
    for title, suite, test, stream, methods in _set_ups(study.skipped):
        validation = windows(suite.traces("validation"), 300, most=4)
        qoe: dict[str, Floats] = {}
        facts: dict[str, Arrays] = {}
        for name, learned in methods.items():
            plan = METHODS[learned.method]
            (scenario,), validate, recipe = plan(suite.traces("train"), validation, stream)
            recipe, label = with_changes(recipe, [_PLAYERS, *learned.changes]), f"{title} {name}"
            budget: tuple[int | None, float] = study.scaled(_ITERATIONS), np.inf
            if name in EQUAL_TIME:
                budget = None, facts["ABABR"]["cpu_s"].mean()
            policies, facts[name] = train_seeds(study, label, scenario, validate, recipe, *budget)
            qoe[name] = study.once(f"{label} test", partial(_score, policies, test, stream))["qoe"]
        for name in ("bb", "robust-mpc"):
            qoe[name] = _score([RULES[name]], test, stream)["qoe"]
        _print(title, qoe, facts, test)
        panels[title] = {name: curve_of(facts[name]) for name in EQUAL_SAMPLES}
    plot_curves("Validation QoE while training", panels, "samples", study.folder / "ababr.png")


if __name__ == "__main__":
    main()
