"""The ABABR and GRAAB papers' comparisons: python -m benchmarks.trainers ababr|graab

Every learned method has the same inputs and, but for MERINA, one output per rung, as in the papers.
Checkpoints are chosen on validation traces. Each study takes about 20 CPU-minutes.
"""

import argparse
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch

from agent.plots import stacked_panels
from benchmarks.datasets import DATA_DIR, SUITES, Suite, windows
from benchmarks.report import as_percent, print_table
from modem_bridge.traces.trace import Floats
from offline_models.evaluation import bootstrap_interval, evaluate, mean_ranks
from offline_models.playback.ladder import Ladder
from offline_models.playback.qoe import BITRATE_PRESETS, Qoe
from offline_models.playback.stream import Stream
from offline_models.playback.video import read_video
from offline_models.policies.catalog import RULES, load_policy
from offline_models.training.loop import train
from offline_models.training.methods import METHODS, validator, with_changes
from offline_models.training.recipe import Run
from offline_models.training.scenarios import Scenario

HSDPA, LUMOS_5G = (next(s for s in SUITES if s.name == name) for name in ("HSDPA", "Lumos5G"))
_LADDER_5G = Ladder((20_000, 40_000, 60_000, 80_000, 110_000, 160_000))
_FIXED, _SMALL_STEPS = "shape.fixed_rungs=6", "rule.minibatch=256"
_NO_BOTTLENECK, _NO_ADVERSARY = "shape.bottleneck=0", "imitation.adversary_weight=0"
_VALIDATIONS = 5


@dataclass(frozen=True)
class Learned:
    method: str
    iterations: int
    changes: Sequence[str] = ()


# Iterations give each about the same CPU time.
ABABR_STUDY = {
    "ABABR": Learned("ababr", 15, [_FIXED]),
    "Without the bottleneck": Learned("ababr", 15, [_FIXED, _NO_BOTTLENECK]),
    "Without the adversary": Learned("ababr", 15, [_FIXED, _NO_ADVERSARY]),
    "Comyco": Learned("ababr", 15, [_FIXED, _NO_BOTTLENECK, _NO_ADVERSARY]),
    "Pensieve": Learned("pensieve", 50, ["players=160", _SMALL_STEPS]),
    "MERINA": Learned("merina", 30, ["players=128", _SMALL_STEPS]),
}
# Iterations give each the same number of samples: 8 workers have 32 players each.
_ASYNCHRONOUS = _FIXED, _SMALL_STEPS, "players=32"
GRAAB_STUDY = {
    "GRAAB": Learned("graab", 20, _ASYNCHRONOUS),
    "A3C": Learned("graab", 20, [*_ASYNCHRONOUS, "sharing.copies=1", "advantage_noise=0"]),
    "PPO": Learned(
        "ea3c",
        20,
        [_FIXED, _SMALL_STEPS, "players=256", "imitation_iterations=2", "entropy_weight=0.5,0.05"],
    ),
}


@dataclass
class Results:
    """QoE is [seed, trace]. A curve is the validation QoE at each checkpoint, over the seeds."""

    qoe: dict[str, Floats] = field(default_factory=dict)
    curves: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)


def run_study(study: Mapping[str, Learned], suite: Suite, stream: Stream, seeds: int) -> Results:
    training, test = suite.traces("train"), suite.traces("test")
    validation = windows(suite.traces("validation"), 300, most=4)
    scenarios, results = [Scenario(training, [stream], link_fields=())], Results()
    for name, learned in study.items():
        recipe = METHODS[learned.method](training, validation, stream)[2]
        recipe = with_changes(recipe, [*learned.changes, f"validations={_VALIDATIONS}"])
        scores, curves = [], []
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as out:
                run = Run(Path(out), seed, iterations=learned.iterations)
                done = train(scenarios, validator(validation, stream), recipe, run)
                scores.append(evaluate(load_policy(out), test, stream).qoe_mean)
                curves.append(done.validation_scores)
        samples = np.linspace(0, done.samples, _VALIDATIONS + 1)[1:]
        results.qoe[name], results.curves[name] = (
            np.array(scores),
            (samples, np.mean(curves, axis=0)),
        )
    for name in ("bb", "robust-mpc", "ea3c"):
        scores_once = evaluate(RULES.get(name) or load_policy(name), test, stream).qoe_mean
        results.qoe["Shipped model" if name == "ea3c" else name] = np.tile(scores_once, (seeds, 1))
    return results


def print_results(title: str, results: Results, ranked: Sequence[str]) -> None:
    subject, ours = next(iter(results.qoe.items()))
    places = mean_ranks(np.array([results.qoe[name].ravel() for name in ranked]))
    ranks = dict(zip(ranked, places, strict=True))

    def rows() -> Iterator[list[str]]:
        for name, qoe in results.qoe.items():
            by_seed = qoe.mean(axis=1)
            spread = f" ({by_seed.min():.3f} to {by_seed.max():.3f})" * (name in results.curves)
            lead = as_percent(bootstrap_interval((ours - qoe).mean(axis=0)), qoe.mean())
            rank = f"{ranks[name]:.1f}" if name in ranks else ""
            yield [name, f"{qoe.mean():.3f}{spread}", "" if name == subject else lead, rank]

    print_table([title, "QoE (range of seeds)", f"{subject}'s lead", "Mean rank"], rows())


def plot_curves(by_set_up: Mapping[str, Results], path: Path) -> None:
    figure, panels = stacked_panels("Validation QoE while training", len(by_set_up))
    figure.set_size_inches(7, 1 + 2 * len(panels))
    for panel, (title, results) in zip(panels, by_set_up.items(), strict=True):
        for name, curve in results.curves.items():
            panel.plot(*curve, marker=".", label=name)
        panel.set_ylabel(title)
    panels[0].legend(frameon=False, ncols=2)
    panels[-1].set_xlabel("samples")
    figure.savefig(path, dpi=100)


def set_ups(study: str) -> dict[str, tuple[Suite, Stream]]:
    sizes_bytes = read_video(DATA_DIR / "lumos5g/video").sizes_bytes
    if study == "graab":
        stream = Stream(_LADDER_5G, 1, len(sizes_bytes), sizes_bytes=sizes_bytes)
        presets = [preset for preset in BITRATE_PRESETS if preset != "log"]
        return {f"Lumos5G, {p}": (LUMOS_5G, replace(stream, qoe=Qoe(p))) for p in presets}
    joined_bytes = sizes_bytes[: 39 * 4].reshape(39, 4, -1).sum(axis=1)
    stream = Stream(_LADDER_5G, 4, 39, sizes_bytes=joined_bytes, first_byte_s=0.104)
    return {"3G": (HSDPA, HSDPA.stream), "Lumos5G": (LUMOS_5G, stream)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("ababr", "graab"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path, default=Path("learning-curves.png"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    study = ABABR_STUDY if options.study == "ababr" else GRAAB_STUDY
    ranked = [*(name for name in study if not name.startswith("Without")), "bb", "robust-mpc"]
    by_set_up = {}
    for title, (suite, stream) in set_ups(options.study).items():
        by_set_up[title] = run_study(study, suite, stream, options.seeds)
        print_results(title, by_set_up[title], ranked)
    plot_curves(by_set_up, options.plot)


if __name__ == "__main__":
    main()
