"""The shipped recipe: PPO on our own inputs. papers/ea3c.py has eA3C as it was published.

docs/method.md lists the differences.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from offline_models.networks.actor_critic import Backbone
from offline_models.policies.catalog import RULES
from offline_models.training import ranks
from offline_models.training.advantage_scale import LEARNING_RATE, AdvantageScale
from offline_models.training.recipe import Progress, Recipe, between
from offline_models.training.rollout import collect
from offline_models.training.scenarios import EpisodeSampler, Scenario
from offline_models.training.update import update

_CLIP_SEGMENTS = (5, 20)


class PpoLearner:
    """Under torchrun, ranks split the players and each minibatch, and average their gradients."""

    def __init__(self, scenarios: Sequence[Scenario], recipe: Recipe) -> None:
        self.network, self._scale = (
            Backbone(recipe.shape),
            AdvantageScale(recipe.shape.layout.scalars),
        )
        self.modules = torch.nn.ModuleList([self.network, self._scale])
        self.optimiser = torch.optim.Adam(self.network.parameters(), fused=True)
        self.optimiser.add_param_group({"params": self._scale.parameters(), "lr": LEARNING_RATE})
        ranks.average_gradients_of(self.optimiser)
        self.network_optimiser: torch.optim.Optimizer = self.optimiser
        self._sampler, self._recipe = EpisodeSampler(scenarios), recipe

    def iterate(self, progress: Progress, rng: np.random.Generator) -> int:
        recipe, count = self._recipe, ranks.count()
        is_clip = recipe.clip_share > 0 and rng.random() < recipe.clip_share
        clip_segments = int(rng.integers(*_CLIP_SEGMENTS)) if is_clip else None
        simulator = self._sampler.sample(rng, max(recipe.players // count, 1), clip_segments)
        simulator.segments = ranks.least(simulator.segments)  # all must take the same steps
        is_taught = progress.iteration < recipe.imitation_iterations
        rollout = collect(
            self.network,
            simulator,
            rng,
            recipe.discount,
            recipe.trace_decay,
            RULES[recipe.teacher] if is_taught else None,
            recipe.blind_share,
            comfort=recipe.comfort,
        )
        self.optimiser.param_groups[0]["lr"] = between(recipe.learning_rate, progress.share_done)
        self._scale.fit(rollout, self.optimiser)
        advantage = self._scale(rollout)
        if recipe.advantage_noise:
            advantage += torch.from_numpy(rng.normal(0, recipe.advantage_noise, len(advantage)))
        rule = replace(recipe.rule, imitate=is_taught, minibatch=recipe.rule.minibatch // count)
        entropy_weight = between(recipe.entropy_weight, progress.share_done)
        rollout = rollout._replace(advantage=advantage)
        update(self.network, self.network_optimiser, rollout, rule, entropy_weight, rng)
        return len(rollout.rung) * count

    def close(self) -> None:
        pass


Ea3cLearner = PpoLearner  # its released name
