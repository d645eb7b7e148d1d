"""Offline training of the eA3C backbone. docs/method.md lists the departures from the paper."""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
import torch

from offline_models.card import ModelCard, NetworkShape
from offline_models.networks.actor_critic import Backbone
from offline_models.networks.storage import as_policy, save_network
from offline_models.policies.catalog import RULES
from offline_models.policies.policy import Policy
from offline_models.training.advantage_scale import AdvantageScale
from offline_models.training.checkpoint import load_checkpoint, save_checkpoint
from offline_models.training.rollout import collect
from offline_models.training.scenarios import EpisodeSampler, Scenario
from offline_models.training.update import UpdateRule, pull_towards, update

CHECKPOINT_FILE = "checkpoint.safetensors"


@dataclass(frozen=True)
class Recipe:
    """Pairs are (at the start, at the end), interpolated geometrically over the run."""

    shape: NetworkShape = field(default_factory=NetworkShape)
    rule: UpdateRule = field(default_factory=UpdateRule)
    players: int = 512
    # A network that starts at random stalls so often that it retreats to the lowest rung.
    imitation_iterations: int = 6
    teacher: str = "rate"
    learning_rate: tuple[float, float] = (2e-3, 1e-4)
    entropy_weight: tuple[float, float] = (0.1, 0.01)
    discount: float = 0.98
    trace_decay: float = 0.8
    blind_share: float = 0.03
    averaged_share: float = 0.04  # of the run so far that the saved weights average over
    validations: int = 20


@dataclass(frozen=True)
class Run:
    """A run ends at whichever limit comes first. Only `iterations` alone repeats exactly."""

    out: Path
    seed: int = 0
    minutes: float = float("inf")
    iterations: int | None = None
    resume: bool = False
    method: str = "ea3c"
    command: str = ""
    training_data: Sequence[str] = ()


@dataclass
class Progress:
    iteration: int = 0
    samples: int = 0
    elapsed_s: float = 0.0
    cpu_s: float = 0.0
    share_done: float = 0.0
    validation_scores: list[float] = field(default_factory=list)


def train(
    scenarios: Sequence[Scenario],
    validate: Callable[[Policy], float],
    recipe: Recipe,
    run: Run,
    report: Callable[[Progress], None] = lambda _: None,
) -> Progress:
    """Keeps in `run.out` the averaged weights that scored best under `validate`."""
    torch.manual_seed(run.seed)
    network = Backbone(recipe.shape)
    averaged = copy.deepcopy(network).requires_grad_(False)
    scale = AdvantageScale()
    modules = torch.nn.ModuleList([network, averaged, scale])
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    optimiser.add_param_group({"params": scale.parameters(), "lr": 5e-3})
    checkpoint = run.out / CHECKPOINT_FILE
    progress = (
        Progress(**load_checkpoint(checkpoint, modules, optimiser)) if run.resume else Progress()
    )
    sampler = EpisodeSampler(scenarios)
    started_s = time.monotonic() - progress.elapsed_s
    started_cpu_s = time.process_time() - progress.cpu_s

    def share_done() -> float:
        by_count = progress.iteration / run.iterations if run.iterations else 0.0
        return min(1.0, max(by_count, progress.elapsed_s / 60 / run.minutes))

    progress.share_done = share_done()
    while progress.share_done < 1:
        rng = np.random.default_rng([run.seed, progress.iteration])
        simulator = sampler.sample(rng, recipe.players)
        teacher = (
            RULES[recipe.teacher] if progress.iteration < recipe.imitation_iterations else None
        )
        rollout = collect(
            network,
            simulator,
            rng,
            recipe.discount,
            recipe.trace_decay,
            teacher,
            recipe.blind_share,
        )
        rule = replace(recipe.rule, imitate=teacher is not None)
        optimiser.param_groups[0]["lr"] = _between(recipe.learning_rate, progress.share_done)
        entropy_weight = _between(recipe.entropy_weight, progress.share_done)
        scale.fit(rollout, optimiser)
        rollout = rollout._replace(advantage=scale(rollout))
        update(network, optimiser, rollout, rule, entropy_weight, rng)

        progress.iteration += 1
        pull_towards(averaged, network, 1 / max(1.0, recipe.averaged_share * progress.iteration))
        progress.samples += len(rollout.rung)
        progress.elapsed_s = time.monotonic() - started_s
        progress.cpu_s = time.process_time() - started_cpu_s
        before, progress.share_done = progress.share_done, share_done()
        if int(progress.share_done * recipe.validations) > int(before * recipe.validations):
            progress.validation_scores.append(validate(as_policy(averaged)))
            if progress.validation_scores[-1] >= max(progress.validation_scores):
                save_network(run.out, averaged, _card(recipe, run, progress))
            save_checkpoint(checkpoint, modules, optimiser, asdict(progress))
        report(progress)
    return progress


def _between(ends: tuple[float, float], share: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** share)


def _card(recipe: Recipe, run: Run, progress: Progress) -> ModelCard:
    settings = {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in asdict(recipe).items()
        if name != "shape"
    }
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
