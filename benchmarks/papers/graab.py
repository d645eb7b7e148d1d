"""The GRAAB paper's comparison (docs/papers/graab.md).

Gradients are taken as they arrive, so a run does not repeat exactly.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.datasets import source_of, windows
from benchmarks.papers.learned import cost_of, curve_of, train_seeds
from benchmarks.papers.lumos import LUMOS_5G, one_second_stream
from benchmarks.papers.study import Arrays, Study, lead, plot_curves, study_parser, with_seed_range
from benchmarks.report import print_table
from modem_bridge.traces.trace import Floats, Trace
from offline_models.evaluation import evaluate
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import RULES
from offline_models.training.methods import METHODS, with_changes
from offline_models.training.recipe import Recipe
from offline_models.training.update import UpdateRule

_ITERATIONS = 8
_A3C = "sharing.copies=1", "advantage_noise=0"
_ROTATIONS = 8


def _recipes(graab: Recipe, with_ablations: bool) -> dict[str, Recipe]:
    """All have the same network, and the same number of samples in an iteration."""
    assert graab.sharing
    recipes = {
        "GRAAB": graab,
        "A3C": with_changes(graab, _A3C),
        "PPO": replace(
            graab,
            sharing=None,
            advantage_noise=0,
            players=graab.players * graab.sharing.workers,
            rule=replace(graab.rule, clip=UpdateRule.clip),
            learning_rate=Recipe.learning_rate,
        ),
    }
    if with_ablations:
        recipes["GRAAB, independent starts"] = with_changes(graab, ["sharing.start_spread=1"])
    return recipes


def _rotations(stream: Stream) -> list[Stream]:
    """An episode is shorter than the video, so each of these starts at another place in it."""
    assert stream.sizes_bytes is not None
    shifts = np.arange(_ROTATIONS) * stream.segments // _ROTATIONS
    return [replace(stream, sizes_bytes=np.roll(stream.sizes_bytes, -n, axis=0)) for n in shifts]


def _print(title: str, qoe: dict[str, Floats], facts: dict[str, Arrays], test: list[Trace]) -> None:
    runs = np.array([source_of(trace) for trace in test])
    kinds = [np.char.endswith(runs, kind) for kind in ("driving", "walking")]

    def rows() -> Iterator[list[str]]:
        for name, own in qoe.items():
            cells = [name, *cost_of(facts.get(name))]
            for kind in kinds:
                ahead = lead(qoe["GRAAB"][:, kind], own[:, kind], list(runs[kind]))
                cells += [with_seed_range(own[:, kind], 1), ahead * (name != "GRAAB")]
            yield cells

    header = [f"Driving, {kinds[0].sum()} videos", "GRAAB's lead"]
    header += [f"Walking, {kinds[1].sum()} videos", "GRAAB's lead"]
    print_table([title, "Samples", "CPU-s", *header], rows())


def main() -> None:
    study, panels = Study("graab", study_parser(__doc__, seeds=3).parse_args()), {}
    validation, test = (windows(LUMOS_5G.traces(p), 200, most=3) for p in ("validation", "test"))
    for preset in ("linear", "hd", "vr"):
        if preset in study.skipped:
            continue
        stream = replace(one_second_stream(), qoe=Qoe(preset))
        plan = METHODS["graab-published"]
        (scenario,), validate, graab = plan(LUMOS_5G.traces("train"), validation, stream)
        scenario, qoe, facts = replace(scenario, streams=_rotations(stream)), {}, {}
        for name, recipe in _recipes(
            graab, preset == "linear" and "ablations" not in study.skipped
        ).items():
            policies, facts[name] = train_seeds(
                study, f"{preset} {name}", scenario, validate, recipe, study.scaled(_ITERATIONS)
            )
            qoe[name] = np.array([evaluate(each, test, stream).qoe_mean for each in policies])
        for name in ("bb", "robust-mpc"):
            qoe[name] = evaluate(RULES[name], test, stream).qoe_mean[None]
        _print(f"QoE {preset}", qoe, facts, test)
        panels[preset] = {name: curve_of(own) for name, own in facts.items()}
    plot_curves("Validation QoE while training", panels, "samples", study.folder / "graab.png")


if __name__ == "__main__":
    main()
