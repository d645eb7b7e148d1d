"""ABABR: imitation of a future-knowing expert, on the states that the learner itself visits."""

from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from offline_models.card import NetworkShape
from offline_models.experts.search import EXPERTS
from offline_models.networks.actor_critic import Backbone
from offline_models.networks.layers import NOT_ALLOWED
from offline_models.policies.catalog import RULES
from offline_models.simulation.simulator import Simulator
from offline_models.training.recipe import Imitation, Progress, Recipe, between
from offline_models.training.rollout import Rollout, collect, fast_arithmetic
from offline_models.training.scenarios import EpisodeSampler, Scenario
from offline_models.training.update import UpdateRule, critic_loss

# Labels cost far more than steps, so they are used again. Checkpoints do not hold them.
_REMEMBERED_ITERATIONS = 60


def ababr_recipe(shape: NetworkShape) -> Recipe:
    return Recipe(
        shape.model_copy(update={"bottleneck": 64}),
        UpdateRule(minibatch=256, passes=6),
        players=32,
        imitation=Imitation(),
    )


class AbabrLearner:
    """The critic plays no part in imitation. It learns beside the actor, for online tuning."""

    def __init__(self, scenarios: Sequence[Scenario], recipe: Recipe) -> None:
        assert recipe.imitation
        self.network = Backbone(recipe.shape)
        self.modules = nn.ModuleList([self.network])
        self.optimiser = torch.optim.Adam(self.network.parameters(), fused=True)
        self._sampler, self._recipe = EpisodeSampler(scenarios), recipe
        self._settings = recipe.imitation
        self._labelled: deque[tuple[Rollout, Tensor]] = deque(maxlen=_REMEMBERED_ITERATIONS)

    def iterate(self, progress: Progress, rng: np.random.Generator) -> int:
        recipe, settings, labels = self._recipe, self._settings, []
        simulator = self._sampler.sample(rng, recipe.players)

        def label() -> None:
            assert isinstance(simulator, Simulator)
            expert = adversary = EXPERTS[settings.expert](
                simulator, settings.horizon, settings.rate_share
            )
            if settings.adversary_weight:
                adversary = RULES["robust-mpc"].choose(simulator.state)
            labels.append(np.stack([expert, adversary], axis=1))

        latest = collect(
            self.network,
            simulator,
            rng,
            recipe.discount,
            recipe.trace_decay,
            blind_share=recipe.blind_share,
            before_step=label,
        )
        self._labelled.append((latest, torch.from_numpy(np.concatenate(labels))))
        self.optimiser.param_groups[0]["lr"] = between(recipe.learning_rate, progress.share_done)
        rule = recipe.rule
        for _ in range(rule.passes * max(len(latest.rung) // rule.minibatch, 1)):
            rollout, rungs = self._labelled[rng.integers(len(self._labelled))]
            drawn = torch.from_numpy(rng.integers(len(rungs), size=rule.minibatch))
            fresh = torch.from_numpy(rng.integers(len(latest.rung), size=rule.minibatch // 4))
            with fast_arithmetic(drawn.device):
                loss = self._actor_loss(rollout.take(drawn), rungs[drawn])
                if rule.value_weight:
                    loss = loss + rule.value_weight * critic_loss(self.network, latest.take(fresh))
            self.optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            nn.utils.clip_grad_norm_(self.network.parameters(), rule.max_gradient_norm)
            self.optimiser.step()
        return len(latest.rung)

    def _actor_loss(self, part: Rollout, rungs: Tensor) -> Tensor:
        """The paper's equation 20, with the signs of a loss."""
        actor, settings = self.network.actor, self._settings
        forward = actor(part.batch)
        log_policy = forward.output.masked_fill(~part.batch.allowed, NOT_ALLOWED).log_softmax(dim=1)
        expert, adversary = log_policy.gather(1, rungs).mean(dim=0)
        loss: Tensor = -expert - settings.adversary_weight * adversary
        if bottleneck := actor.encoder.bottleneck:
            distance = bottleneck.distance_from_prior(forward.encoder[-2])
            loss = loss + settings.bottleneck_weight * distance
        return loss

    def close(self) -> None:
        pass
