"""One run of the shared training loop, as the studies make them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.papers.study import Arrays, Study
from offline_models.playback.policy import Policy
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.training.loop import train
from offline_models.training.recipe import Progress, Recipe, Run
from offline_models.training.scenarios import Scenario

_VALIDATIONS = 4


def train_seeds(
    study: Study,
    name: str,
    scenario: Scenario,
    validate: Callable[[Policy], float],
    recipe: Recipe,
    iterations: int | None = None,
    cpu_s: float = float("inf"),
) -> tuple[list[Policy], Arrays]:
    """Each seed's best checkpoint on validation; and by seed, `curve`, `samples` and `cpu_s`.

    Give `iterations` for equal samples, or `cpu_s` for equal time, which gives no curve.
    The models stay in the study's folder, where `--model` can take them.
    """

    def train_one(seed: int, out: Path) -> Arrays:
        workers_s = 0.0

        def note_workers(_: Progress) -> None:
            nonlocal workers_s
            helpers = psutil.Process().children() if recipe.sharing else []
            workers_s = sum(sum(w.cpu_times()[:2]) for server in helpers for w in server.children())

        run = Run(out, seed, iterations=iterations, method=name, cpu_s=cpu_s)
        checked = replace(recipe, validations=_VALIDATIONS)
        done = train([scenario], validate, checked, run, note_workers)
        curve = done.validation_scores if iterations else []
        found = {"curve": curve, "samples": done.samples, "cpu_s": done.cpu_s + workers_s}
        return {key: np.array(value) for key, value in found.items()}

    folders = [study.folder / f"{name}, seed {seed}" for seed in study.seeds]
    runs = [study.once(out.name, partial(train_one, seed, out)) for seed, out in enumerate(folders)]
    return list(map(OnnxPolicy.load, folders)), by_seed(runs)


def by_seed(runs: Sequence[Arrays]) -> Arrays:
    return {key: np.array([run[key] for run in runs]) for key in runs[0]}


def curve_of(facts: Arrays) -> tuple[np.ndarray, np.ndarray]:
    return np.linspace(0, facts["samples"][0], facts["curve"].shape[1] + 1)[1:], facts["curve"]


def cost_of(facts: Arrays | None) -> list[str]:
    """Two cells of a table: samples and CPU seconds, for a mean seed."""
    return (
        [f"{facts['samples'].mean():,.0f}", f"{facts['cpu_s'].mean():.0f}"] if facts else ["", ""]
    )
