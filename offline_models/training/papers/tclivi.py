"""TCLiVi's training as published, and the Double DQN that its paper compares with.

See docs/papers/tclivi.md.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from offline_models.networks.actor_critic import Backbone
from offline_models.networks.layers import Batch
from offline_models.playback.stream import Ints
from offline_models.simulation.future_link import FORESIGHT_COUNT
from offline_models.training.recipe import Progress, Recipe, between
from offline_models.training.rollout import fast_arithmetic, to_batch
from offline_models.training.scenarios import EpisodeSampler, Scenario

_CPU = torch.device("cpu")
_RMSPROP_DECAY = 0.9


class _Played(NamedTuple):
    """Flattened from [step, player]. `states` has one more step than the others."""

    states: Batch
    action: Tensor
    reward: Tensor


def multi_step_returns(reward: Tensor, value: Tensor, discount: float, steps: int) -> Tensor:
    """Both are [step, player], `value` with one more step. Returns near the end are shorter."""
    returns = value
    for _ in range(steps):
        returns = torch.cat([reward + discount * returns[1:], value[-1:]])
    return returns[:-1]


def double_q_target(reward: Tensor, chosen_by: Tensor, rated_by: Tensor, discount: float) -> Tensor:
    """The paper's equation 22. Both networks' values are of the next state, [sample, action]."""
    return reward + discount * rated_by.gather(1, chosen_by.argmax(dim=1, keepdim=True))[:, 0]


class _LiveLearner:
    """`network` serves. `frozen` is its copy that gives targets, renewed once an iteration."""

    def __init__(self, scenarios: Sequence[Scenario], recipe: Recipe) -> None:
        assert recipe.published
        self.network = Backbone(recipe.shape)
        self._frozen = copy.deepcopy(self.network).requires_grad_(False)
        self.modules = nn.ModuleList([self.network, self._frozen])
        groups = [{"params": part.parameters()} for part in self.network.children()]
        self.optimiser = torch.optim.RMSprop(groups, alpha=_RMSPROP_DECAY, eps=1e-5, foreach=True)
        self._sampler, self._recipe = EpisodeSampler(scenarios), recipe
        self._settings = recipe.published

    def _begin(self, progress: Progress) -> None:
        self._frozen.load_state_dict(self.network.state_dict())
        actor, critic = self.optimiser.param_groups
        actor["lr"] = between(self._recipe.learning_rate, progress.share_done)
        critic["lr"] = between(self._settings.critic_learning_rate, progress.share_done)

    @torch.no_grad()
    def _play(self, rng: np.random.Generator, act: Callable[[np.ndarray], Ints]) -> _Played:
        simulator = self._sampler.sample(rng, self._recipe.players)
        blind = np.zeros((self._recipe.players, FORESIGHT_COUNT), dtype=np.float32)
        states, actions, rewards = [], [], []
        while True:
            states.append(to_batch(self.network.shape.features(simulator.state), blind, _CPU))
            if simulator.done:
                break
            with fast_arithmetic(_CPU):
                actions.append(act(self.network.logits(states[-1]).numpy()))
            rewards.append(simulator.step(actions[-1]).qoe / simulator.streams.qoe_unit)
        return _Played(
            Batch(*map(torch.cat, zip(*states, strict=True))),
            torch.from_numpy(np.concatenate(actions)),
            torch.from_numpy(np.concatenate(rewards)).float(),
        )

    def _descend(
        self, count: int, rng: np.random.Generator, loss_of: Callable[[Tensor], Tensor]
    ) -> None:
        rule = self._recipe.rule
        for _ in range(rule.passes):
            order = torch.from_numpy(rng.permutation(count))
            for indices in order.tensor_split(max(1, count // rule.minibatch)):
                with fast_arithmetic(_CPU):
                    loss = loss_of(indices)
                self.optimiser.zero_grad()
                loss.backward()  # type: ignore[no-untyped-call]
                self.optimiser.step()

    def close(self) -> None:
        pass


class TcliviLearner(_LiveLearner):
    """The actor learns from one-step advantages, and the critic from multi-step returns."""

    def iterate(self, progress: Progress, rng: np.random.Generator) -> int:
        recipe, network = self._recipe, self.network
        self._begin(progress)
        temperature = between(self._settings.temperature, progress.share_done)
        entropy_weight = between(recipe.entropy_weight, progress.share_done)
        states, action, reward = self._play(
            rng, lambda logits: (logits / temperature + rng.gumbel(size=logits.shape)).argmax(1)
        )
        with torch.no_grad(), fast_arithmetic(_CPU):
            value = self._frozen.value(states).view(-1, recipe.players)
        one_step, returns = (
            multi_step_returns(reward.view(-1, recipe.players), value, recipe.discount, steps)
            for steps in (1, self._settings.return_steps)
        )
        advantage = (one_step - value[:-1]).flatten()

        def loss_of(indices: Tensor) -> Tensor:
            part = states.take(indices)
            log_policy = (network.logits(part) / temperature).log_softmax(dim=1)
            gain = log_policy.gather(1, action[indices, None])[:, 0] * advantage[indices]
            entropy = -(log_policy.exp() * log_policy).sum(dim=1)
            error = network.value(part) - returns.flatten()[indices]
            return (error.square() - gain - entropy_weight * entropy).mean()

        self._descend(len(action), rng, loss_of)
        return len(action)


class DoubleDqnLearner(_LiveLearner):
    """The actor gives action values. One network picks the next action; the other rates it."""

    def iterate(self, progress: Progress, rng: np.random.Generator) -> int:
        recipe, network = self._recipe, self.network
        self._begin(progress)
        exploration = between(self._settings.exploration, progress.share_done)

        def act(values: np.ndarray) -> Ints:
            strays = rng.random(len(values)) < exploration
            return np.where(
                strays, rng.integers(values.shape[1], size=len(values)), values.argmax(1)
            )

        states, action, reward = self._play(rng, act)
        with torch.no_grad(), fast_arithmetic(_CPU):
            rated = self._frozen.logits(states)

        def loss_of(indices: Tensor) -> Tensor:
            following = indices + recipe.players
            with torch.no_grad():
                chosen_by = network.logits(states.take(following))
            target = double_q_target(reward[indices], chosen_by, rated[following], recipe.discount)
            value = network.logits(states.take(indices)).gather(1, action[indices, None])[:, 0]
            return nn.functional.huber_loss(value, target)

        self._descend(len(action), rng, loss_of)
        return len(action)
