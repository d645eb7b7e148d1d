"""The TCLiVi paper's comparison (docs/papers/tclivi.md). About 4 CPU-minutes at scale 1.

As in the paper, the learners train on the Asian Cup video alone, and play all three.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from benchmarks.live import live_streams, network_traces
from benchmarks.papers.learned import cost_of, train_seeds
from benchmarks.papers.study import Arrays, Study, lead, study_parser, with_seed_range
from benchmarks.report import print_table
from modem_bridge.traces import Trace
from offline_models.live.baselines import TUNED_RULES
from offline_models.live.evaluation import evaluate_live
from offline_models.live.stream import LEVEL_COUNT, LiveStream
from offline_models.playback.policy import Policy
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints
from offline_models.training.live_methods import LIVE_METHODS, live_validator

_PRESET, _TRAINING_VIDEO = "paper", "AsianCup"
_TEST_S, _VALIDATION_S = 400, 80
_SERVED, _PUBLISHED, _DQN = "TCLiVi, served form", "TCLiVi, as published", "Double DQN"
_LEARNED = {_SERVED: "tclivi", _PUBLISHED: "tclivi-frames", _DQN: "double-dqn"}
_CPU_S = 20  # for each run


@dataclass(frozen=True)
class _OneTarget:
    """Another policy's rung, with a fixed level of target buffer."""

    policy: Policy
    level: int

    def choose(self, state: PlayerState) -> Ints:
        return self.policy.choose(state) // LEVEL_COUNT * LEVEL_COUNT + self.level


def _score(policies: Sequence[Policy], pairs: list[tuple[Trace, LiveStream]]) -> Arrays:
    """Each measure as [seed, pair]."""
    runs = [vars(evaluate_live(policy, pairs, _TEST_S)) for policy in policies]
    return {measure: np.array([run[measure] for run in runs]) for measure in runs[0]}


def _print(scores: dict[str, Arrays], facts: dict[str, Arrays], names: np.ndarray) -> None:
    """`names` is [pair, trace or video]."""
    traces, videos = names.T
    unseen = ~np.char.count(videos, _TRAINING_VIDEO).astype(bool)
    qoe = {name: own["qoe_sum"] for name, own in scores.items()}
    qoe["the baselines' mean"] = (qoe[_DQN] + qoe["mpc"] + qoe["bb"]) / 3

    def ahead(name: str, rival: str, part: np.ndarray) -> str:
        return lead(qoe[name][:, part], qoe[rival][:, part], list(traces[part])) * (name != rival)

    rivals = _DQN, "mpc", "the baselines' mean"

    def rows() -> Iterator[list[str]]:
        for name, own in scores.items():
            parts = (own[key][:, unseen].mean() for key in ("bitrate_mbps", "stall_s", "latency_s"))
            yield [
                name,
                *cost_of(facts.get(name)),
                with_seed_range(qoe[name][:, unseen], 0),
                *(f"{part:.2f}" for part in parts),
                *(ahead(name, rival, unseen) for rival in rivals),
            ]

    header = ["Samples", "CPU-s", "QoE (range of seeds)", "Mbit/s", "Stall, s", "Latency, s"]
    print_table(["On the two unseen videos", *header, *(f"Over {r}" for r in rivals)], rows())
    networks = np.array([trace.split("/")[-2] for trace in traces])
    cases = {video: videos == video for video in np.unique(videos)}
    cases |= {f"{kind} networks": unseen & (networks == kind) for kind in np.unique(networks)}
    duels = [(_SERVED, _DQN), (_SERVED, "mpc"), (_PUBLISHED, _DQN), (_PUBLISHED, "mpc")]
    print_table(
        ["Case", *(f"{name} over {rival}" for name, rival in duels)],
        ([case, *(ahead(*duel, part) for duel in duels)] for case, part in cases.items()),
    )
    for name in (name for name in scores if name.endswith("target only")):
        print(f"Both targets over '{name}': {ahead(_SERVED, name, unseen)}")


def main() -> None:
    study = Study("tclivi", study_parser(__doc__, seeds=3).parse_args())
    streams = live_streams(_PRESET)
    videos = [stream.video.name for stream in streams if stream.video]
    own = [stream for stream, name in zip(streams, videos, strict=True) if _TRAINING_VIDEO in name]
    validation, test = network_traces("validation"), network_traces("test")
    validate = live_validator(validation, own, _VALIDATION_S)
    policies: dict[str, list[Policy]] = {}
    facts = {}
    for name, method in _LEARNED.items():
        # Only the first scenario: for the served form, `live train` adds real players' streams.
        (scenario, *_), _, recipe = LIVE_METHODS[method](network_traces("train"), validation, own)
        recipe = replace(recipe, players=128, rule=replace(recipe.rule, minibatch=200))
        policies[name], facts[name] = train_seeds(
            study, name, scenario, validate, recipe, cpu_s=study.scaled(_CPU_S)
        )
    policies["Served, lower target only"] = [_OneTarget(each, 0) for each in policies[_SERVED]]
    policies |= {name: [TUNED_RULES[_PRESET][name]] for name in ("mpc", "bb")}
    pairs = list(product(test, streams))
    scores = {n: study.once(f"{n} test", partial(_score, p, pairs)) for n, p in policies.items()}
    _print(scores, facts, np.array(list(product((trace.name for trace in test), videos))))


if __name__ == "__main__":
    main()
