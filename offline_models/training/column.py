"""Tuning by replay: one user's history is played in the simulator thousands of times.

Exploration happens there, so it never costs the viewer a stall.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from offline_models.networks.actor_critic import ActorCritic
from offline_models.rescue.rule import DEFAULT_RULE, RescueRule
from offline_models.simulation.simulator import Simulator
from offline_models.training.rollout import collect
from offline_models.training.scenarios import EpisodeSampler
from offline_models.training.update import UpdateRule, pull_towards, trainable, update

SOFTENING = 6.0  # for Progressive; 4 and 8 both did well on validation users
# Softening the backbone half as much is the same as halving the column's output. Part of that is
# the history's luck, so on validation users the halved column gained as much, and lost less.
OFFERED_SOFTENING = SOFTENING / 2


@dataclass(frozen=True)
class ColumnRecipe:
    rule: UpdateRule = field(
        default_factory=lambda: UpdateRule(passes=2, minibatch=512, anchor_weight=0.15)
    )
    players: int = 96
    learning_rate: float = 3e-3
    entropy_weight: float = 0.0
    discount: float = 0.98
    trace_decay: float = 0.6
    rate_jitter: float = 0.15
    # The column that is offered is a running mean over the newer half of training, up to this.
    averaged_iterations: float = 15


class ColumnTrainer:
    def __init__(
        self,
        network: ActorCritic,
        recipe: ColumnRecipe,
        optimiser: torch.optim.Optimizer | None = None,
    ) -> None:
        self.network, self.recipe = network, recipe
        self.result = copy.deepcopy(network).requires_grad_(False)
        self.iterations_done = 0
        self.modules = torch.nn.ModuleList([network, self.result])
        self.optimiser = optimiser or torch.optim.Adam(trainable(network), recipe.learning_rate)

    def train(
        self,
        sampler: EpisodeSampler,
        iterations: int,
        rng: np.random.Generator,
        rescue_rule: RescueRule = DEFAULT_RULE,
    ) -> Iterator[None]:
        """Yields after each iteration, so that the caller can pace it."""
        recipe = self.recipe
        # Later backbones learnt steadiness from these costs, and a column must not undo that.
        comfort = self.network.shape.input_version > 1
        for _ in range(iterations):
            simulator = sampler.sample(rng, recipe.players)
            if isinstance(simulator, Simulator):
                simulator.judge = rescue_rule
            rollout = collect(
                self.network, simulator, rng, recipe.discount, recipe.trace_decay, comfort=comfort
            )
            advantage = rollout.advantage - rollout.advantage.mean()
            rollout = rollout._replace(advantage=advantage / (advantage.abs().mean() + 1e-3))
            update(self.network, self.optimiser, rollout, recipe.rule, recipe.entropy_weight, rng)
            averaged = min(1 + self.iterations_done / 2, recipe.averaged_iterations)
            pull_towards(self.result, self.network, 1 / averaged)
            self.iterations_done += 1
            yield

    def is_finite(self) -> bool:
        return all(weights.isfinite().all() for weights in self.modules.parameters())
