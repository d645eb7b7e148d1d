"""The training loop that every method shares: pace, weight averaging, validation, checkpoints."""

import copy
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict
from typing import Protocol

import numpy as np
import torch
from pydantic import TypeAdapter

from modem_bridge.errors import InputError
from offline_models.card import ModelCard
from offline_models.networks.actor_critic import Backbone
from offline_models.networks.growing import copy_weights
from offline_models.networks.storage import as_policy, load_network, save_network
from offline_models.playback.policy import Policy
from offline_models.training import ranks
from offline_models.training.checkpoint import load_checkpoint, save_checkpoint
from offline_models.training.papers.a3c import A3cLearner
from offline_models.training.papers.ababr import AbabrLearner
from offline_models.training.papers.graab import GraabLearner, WorkerError
from offline_models.training.papers.tclivi import DoubleDqnLearner, TcliviLearner
from offline_models.training.ppo import PpoLearner
from offline_models.training.recipe import Progress, Recipe, Run
from offline_models.training.scenarios import Scenario
from offline_models.training.update import pull_towards

CHECKPOINT_FILE = "checkpoint.safetensors"


class Learner(Protocol):
    network: Backbone  # what is validated and saved
    modules: torch.nn.ModuleList  # all that a checkpoint holds

    @property
    def optimiser(self) -> torch.optim.Optimizer: ...

    def iterate(self, progress: Progress, rng: np.random.Generator) -> int:
        """Returns the number of new samples."""

    def close(self) -> None: ...


def train(
    scenarios: Sequence[Scenario],
    validate: Callable[[Policy], float],
    recipe: Recipe,
    run: Run,
    report: Callable[[Progress], None] = lambda _: None,
) -> Progress:
    """Keeps in `run.out` the averaged weights that scored best under `validate`."""
    torch.manual_seed(run.seed)
    learner = _learner_kind(recipe)(scenarios, recipe)
    if run.start_from:
        if recipe.a3c or recipe.sharing:
            raise InputError(f"{run.method} cannot start from another model; ea3c can")
        source, _ = load_network(run.start_from)
        copy_weights(source if isinstance(source, Backbone) else source.backbone, learner.network)
    averaged = copy.deepcopy(learner.network).requires_grad_(False)
    modules, checkpoint = (
        torch.nn.ModuleList([learner.modules, averaged]),
        run.out / CHECKPOINT_FILE,
    )
    progress = Progress()
    if run.resume:
        with ranks.leaders_file(checkpoint) as path:
            progress = Progress(**load_checkpoint(path, modules, learner.optimiser))
    started_s = time.monotonic() - progress.elapsed_s
    started_cpu_s = time.process_time() - progress.cpu_s

    def share_done() -> float:
        by_count = progress.iteration / run.iterations if run.iterations else 0.0
        by_time = max(progress.elapsed_s / 60 / run.minutes, progress.cpu_s / run.cpu_s)
        return min(1.0, max(by_count, by_time))

    def validate_and_save() -> None:
        progress.validation_scores.append(ranks.mean(validate(as_policy(averaged))))
        if ranks.is_leader():
            if progress.validation_scores[-1] >= max(progress.validation_scores):
                save_network(run.out, averaged, _card(recipe, run, progress))
            save_checkpoint(checkpoint, modules, learner.optimiser, asdict(progress))

    progress.share_done = share_done()
    with closing(learner):
        while progress.share_done < 1:
            rng = np.random.default_rng([run.seed, progress.iteration, ranks.rank()])
            try:
                progress.samples += learner.iterate(progress, rng)
            except WorkerError:
                validate_and_save()
                raise
            progress.iteration += 1
            weight = 1 / max(1.0, recipe.averaged_share * progress.iteration)
            pull_towards(averaged, learner.network, weight)
            progress.elapsed_s = ranks.mean(
                time.monotonic() - started_s
            )  # so that all end together
            progress.cpu_s = time.process_time() - started_cpu_s
            before, progress.share_done = progress.share_done, share_done()
            if int(progress.share_done * recipe.validations) > int(before * recipe.validations):
                validate_and_save()
            report(progress)
    return progress


def _learner_kind(recipe: Recipe) -> Callable[[Sequence[Scenario], Recipe], Learner]:
    if recipe.a3c:
        return A3cLearner
    if recipe.published:
        return TcliviLearner if recipe.published.learner == "tclivi" else DoubleDqnLearner
    return AbabrLearner if recipe.imitation else GraabLearner if recipe.sharing else PpoLearner


def _card(recipe: Recipe, run: Run, progress: Progress) -> ModelCard:
    settings = TypeAdapter(Recipe).dump_python(
        recipe, mode="json", exclude={"shape"}, exclude_none=True
    )
    return ModelCard(
        method=run.method,
        shape=recipe.shape,
        training_data=list(run.training_data),
        seed=run.seed,
        command=run.command,
        training={
            **settings,
            "iterations": progress.iteration,
            "samples": progress.samples,
            "cpu_s": round(progress.cpu_s),
            "validation_score": progress.validation_scores[-1],
        },
    )
