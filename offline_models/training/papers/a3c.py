"""Plain advantage actor-critic, as Pensieve, eA3C and QDDRA publish it.

No clip, no warm start, and a critic that sees only the state. As in Pensieve's code, the workers
move in step and their gradients are averaged. graab.py has the asynchronous form.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from modem_bridge.errors import InputError
from offline_models.card import NetworkShape
from offline_models.networks.actor_critic import Backbone
from offline_models.networks.stack import StackedActorCritic, States
from offline_models.simulation.simulator import Simulator
from offline_models.training.papers.ea3c import ActorCriticLoss
from offline_models.training.recipe import A3c, LossKind, Progress, Recipe, between
from offline_models.training.scenarios import EpisodeSampler, Scenario

_MEAN_REWARD_RATE = 1e-3  # for each segment


def pensieve_shape(rungs: int) -> NetworkShape:
    """Pensieve's network, with 16 filters where it has 128, and a second dense layer."""
    return NetworkShape(
        published_state="pensieve", filters=16, fixed_rungs=rungs, reads_rungs=True, link_fields=()
    )


def pensieve_recipe(rungs: int) -> Recipe:
    return Recipe(
        pensieve_shape(rungs),
        players=64,
        learning_rate=(1e-3, 1e-4),
        entropy_weight=(1, 0.1),
        discount=0.99,
        a3c=A3c(return_steps=4),
    )


def rmsprop(*groups: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    """Adam without momentum is RMSProp, and torch has a fused form of it."""
    learning = [{"params": [each for each in group if each.requires_grad]} for group in groups]
    return torch.optim.Adam(learning, betas=(0.0, 0.99), fused=True)


def sample_rungs(logits: Tensor, rng: np.random.Generator) -> Tensor:
    noisy = logits.detach().numpy() + rng.gumbel(size=logits.shape)
    return torch.from_numpy(noisy.argmax(axis=2))


class Rewards(nn.Module):
    """QoE in a paper's units, less each run's recent mean.

    The shift changes no policy's rank. Without it, a critic spends a short run on learning a
    constant of a hundred rewards, and the actor collapses in the meantime.
    """

    mean: Tensor

    def __init__(self, runs: int, stall_weight: float) -> None:
        super().__init__()
        self._stall_weight = stall_weight
        self.register_buffer("mean", torch.zeros(runs, 1))

    def play(self, simulator: Simulator, rung: Tensor) -> Tensor:
        """Fetches one segment. Both `rung` and the reward are [run, player]."""
        lowest = simulator.state.utility[:, 0]
        qoe = simulator.step(rung.flatten().numpy()).qoe - lowest
        scaled = qoe * self._stall_weight / simulator.streams.bounded_stall_weight
        reward = torch.from_numpy(scaled).float().view_as(rung) - self.mean
        self.mean += _MEAN_REWARD_RATE * reward.mean(dim=1, keepdim=True)
        return reward


class A3cRuns:
    """Independent runs of one recipe, each with its own seed and kind of loss."""

    def __init__(self, recipe: Recipe, seeds: Sequence[int], losses: Sequence[LossKind]) -> None:
        assert recipe.a3c
        self.network = StackedActorCritic(recipe.shape, seeds)
        self._rewards = Rewards(len(seeds), recipe.a3c.stall_weight)
        self.modules = nn.ModuleList([self.network, self._rewards])
        self.optimiser = rmsprop(self.network.actor.parameters(), self.network.critic.parameters())
        self._recipe, self._settings, self._loss = recipe, recipe.a3c, ActorCriticLoss(losses)

    def learn(self, simulator: Simulator, share_done: float, rng: np.random.Generator) -> int:
        """Plays the simulator to its end, learning on the way. Returns one run's samples."""
        network, settings, recipe = self.network, self._settings, self._recipe
        actor, critic = self.optimiser.param_groups
        actor["lr"] = between(recipe.learning_rate, share_done)
        critic["lr"] = actor["lr"] * settings.critic_rate_factor
        entropy_weight = between(recipe.entropy_weight, share_done)
        states, samples = [network.observe(simulator.state)], 0
        while not simulator.done:
            states, logits, rungs, rewards = states[-1:], [], [], list[Tensor]()
            while len(rewards) < settings.return_steps and not simulator.done:
                logits.append(network.actor(states[-1]))
                rungs.append(sample_rungs(logits[-1], rng))
                rewards.append(self._rewards.play(simulator, rungs[-1]))
                states.append(network.observe(simulator.state))
            players = rungs[0].shape[1]
            value = network.value(States.joined(states))
            # Values stop at the video's end even if the state does not show it. Run on past it,
            # they feed on the full buffers that only endings have, and A3C collapses.
            goes_on = simulator.video_segments > simulator.next_segment
            targets = [value[:, -players:] * torch.from_numpy(goes_on).view(-1, players)]
            for reward in reversed(rewards):
                targets.insert(0, reward + recipe.discount * targets[0])
            played = torch.cat(logits, dim=1), torch.cat(rungs, dim=1), value[:, :-players]
            loss = self._loss(*played, torch.cat(targets[:-1], dim=1), entropy_weight)
            self.optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            self.optimiser.step()
            samples += players * len(rewards)
        return samples


class A3cLearner:
    """One run, for the shared training loop."""

    def __init__(self, scenarios: Sequence[Scenario], recipe: Recipe) -> None:
        assert recipe.a3c
        shape, rungs = recipe.shape, len(scenarios[0].streams[0].ladder)
        if shape.fixed_rungs != rungs or shape.latent or shape.bottleneck:
            raise InputError(
                f"--set: this method needs shape.fixed_rungs={rungs}, and no latent or bottleneck"
            )
        self._runs = A3cRuns(recipe, [torch.initial_seed()], [recipe.a3c.loss])
        self.network, self.optimiser = Backbone(shape), self._runs.optimiser
        self.modules = self._runs.modules
        self._sampler, self._players = EpisodeSampler(scenarios), recipe.players
        self._stall_weight = recipe.a3c.stall_weight

    def iterate(self, progress: Progress, rng: np.random.Generator) -> int:
        simulator = self._sampler.sample(rng, self._players)
        assert isinstance(simulator, Simulator)
        samples = self._runs.learn(simulator, progress.share_done, rng)
        streams = simulator.streams
        unit = self._stall_weight * (streams.qoe_unit / streams.bounded_stall_weight).mean()
        self._runs.network.copy_run(0, self.network, float(unit))
        return samples

    def close(self) -> None:
        pass
