"""The paper's offline study, in its fixed-ladder form, on iCellSpeed sites. About 40 CPU-minutes.

The paper's ladder is scaled by ten to suit these links; its log utility makes that harmless.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.datasets import link_traces, source_of, windows
from benchmarks.report import as_percent, plot_intervals, print_table
from modem_bridge.sample import GRANT_FIELDS
from modem_bridge.traces import Trace
from offline_models.evaluation import Interval, bootstrap_interval, evaluate
from offline_models.playback.ladder import PENSIEVE_LADDER, Ladder
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import RULES, load_policy
from offline_models.simulation.episodes import Scores, concatenate_scores
from offline_models.training.loop import train
from offline_models.training.methods import paper_form, validator
from offline_models.training.recipe import Run
from offline_models.training.scenarios import Scenario

STREAM = Stream(Ladder(10 * kbps for kbps in PENSIEVE_LADDER.bitrates_kbps), qoe=Qoe("log"))


@dataclass(frozen=True)
class Variant:
    fields: tuple[str, ...] = GRANT_FIELDS
    joint: bool = True
    shape: tuple[tuple[str, int], ...] = ()
    qoe: Qoe = STREAM.qoe


METHODS = {
    "Pensieve": Variant((), joint=False),
    "Pensieve-3": Variant(joint=False),
    "eA3C-MAC": Variant(("mac_rate_mbps",)),
    "eA3C-PRB": Variant(("prb",)),
    "eA3C-MCS": Variant(("mcs",)),
    "eA3C-2": Variant(("prb", "mcs")),
    "eA3C-3": Variant(),
}
SHAPES = {
    f"{label} {value}": Variant(shape=((setting, value),))
    for label, setting, values in (
        ("History", "history_length", (4, 16)),
        ("Width", "width", (32, 256)),
        ("Depth", "depth", (1, 3)),
    )
    for value in values
}
WEIGHTS = {
    "Stall weight 10": Variant(qoe=Qoe("log", stall_weight=10)),
    "Switch weight 4": Variant(qoe=Qoe("log", switch_weight=4)),
}


@dataclass(frozen=True)
class Study:
    seeds: int
    iterations: int
    training: Sequence[Trace]
    validation: Sequence[Trace]

    def run(self, variant: Variant, test: Sequence[Trace]) -> Scores:
        """Scores of every seed, one after another."""
        stream = replace(STREAM, qoe=variant.qoe)
        recipe = paper_form(stream, variant.fields, joint=variant.joint)
        recipe = replace(
            recipe,
            shape=recipe.shape.model_copy(update=dict(variant.shape)),
            rule=replace(recipe.rule, minibatch=256),  # short runs need many small steps
            learning_rate=(2e-3, 3e-4),
            players=192,
            validations=3,
        )
        scenario = Scenario(self.training, [stream], 1, variant.fields, link_share=1, field_share=1)
        scores = []
        for seed in range(self.seeds):
            with tempfile.TemporaryDirectory() as out:
                run = Run(Path(out), seed, iterations=self.iterations)
                train([scenario], validator(self.validation, stream), recipe, run)
                scores.append(evaluate(load_policy(out), test, stream))
        return concatenate_scores(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--iterations", type=int, default=70)
    parser.add_argument("--plot", type=Path, default=Path("offline-study.png"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    validation_sites = link_traces("icellspeed", "validation")
    study = Study(
        options.seeds,
        options.iterations,
        link_traces("icellspeed", "train"),
        windows(validation_sites),
    )
    test = windows(link_traces("icellspeed", "test"))
    sites = [source_of(trace) for trace in test] * options.seeds
    results = {
        label: concatenate_scores([evaluate(RULES[rule], test, STREAM)] * options.seeds)
        for label, rule in (("MPC", "mpc"), ("RobustMPC", "robust-mpc"))
    }

    def lead(name: str, base: str) -> tuple[Interval, float]:
        base_qoe = results[base].qoe_mean
        return bootstrap_interval(results[name].qoe_mean - base_qoe, sites), base_qoe.mean()

    def rows(variants: dict[str, Variant], bases: Sequence[str]) -> Iterator[list[str]]:
        for name, variant in variants.items():
            results[name] = results.get(name) or study.run(variant, test)
            by_seed = results[name].qoe_mean.reshape(options.seeds, -1).mean(axis=1)
            qoe = f"{by_seed.mean():.3f} ({by_seed.min():.3f} to {by_seed.max():.3f})"
            yield [name, qoe, *(as_percent(*lead(name, base)) for base in bases)]

    def parts() -> Iterator[list[str]]:
        for name, variant in {"eA3C-3": Variant(), **WEIGHTS}.items():
            means = (results.get(name) or study.run(variant, test)).means()
            yield [name, *(f"{means[key]:.2f}" for key in ("bitrate_mbps", "stall_s", "switches"))]

    qoe_title, bases = "QoE (range of seeds)", ("Pensieve", "MPC", "RobustMPC")
    print_table(["Method", qoe_title, *(f"Over {base}" for base in bases)], rows(METHODS, bases))
    print_table(["eA3C-3 with", qoe_title, "Over eA3C-3"], rows(SHAPES, ["eA3C-3"]))
    print_table(["Trained for", "Mbit/s", "Stall, s", "Switches"], parts())

    # One site's own model: its first half trains, the next sixth validates, the rest scores.
    site = min(validation_sites, key=lambda trace: trace.mean_mbps)
    half_s, scored_from_s = site.duration_s / 2, site.duration_s * 2 / 3
    scored = windows([site.cut(scored_from_s, site.duration_s)])
    others = windows([other for other in validation_sites if other is not site])
    own = replace(
        study, training=[site.cut(0, half_s)], validation=windows([site.cut(half_s, scored_from_s)])
    )
    local, general = (
        s.run(Variant(), scored).qoe_mean for s in (own, replace(study, validation=others))
    )
    gain = bootstrap_interval(
        local - general, np.tile(np.arange(len(scored)), options.seeds).tolist()
    )
    print(f"\neA3C-3-1set over eA3C-3 on {site.name}: {as_percent(gain, general.mean())}")

    shown = [name for name in results if name != "Pensieve"]
    plot_intervals(
        {name: lead(name, "Pensieve") for name in shown}, "QoE over Pensieve", options.plot
    )


if __name__ == "__main__":
    main()
