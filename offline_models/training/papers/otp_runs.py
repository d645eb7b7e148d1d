"""OTP and OTPV as printed, on a stack of users and seeds. otp.py is the daemon's form.

A column starts at random and alone gives the output. It plays sampled rungs, and after every
segment takes one RMSProp step on the player's latest eight transitions.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from offline_models.networks.actor_critic import VALUE_SCALE
from offline_models.networks.stack import StackedActorCritic, States
from offline_models.simulation.simulator import Simulator
from offline_models.training.papers.a3c import Rewards, rmsprop, sample_rungs
from offline_models.training.papers.ea3c import STALL_WEIGHT, ActorCriticLoss
from offline_models.training.papers.otp import PAPER_RECIPE
from offline_models.training.recipe import LossKind

_BATCH, _COLUMN_WIDTH = 8, 32


class OtpRuns:
    """Each run has one player. `tunes_critic` is false for OTP and true for OTPV."""

    def __init__(
        self,
        backbones: StackedActorCritic,
        seeds: Sequence[int],
        tunes_critic: Sequence[bool],
        losses: Sequence[LossKind],
    ) -> None:
        shape = backbones.shape.model_copy(update={"width": _COLUMN_WIDTH})
        self.network = StackedActorCritic(shape, seeds, frozen=backbones)
        self._rewards = Rewards(len(seeds), STALL_WEIGHT)
        self.modules = nn.ModuleList([self.network, self._rewards])
        self.optimiser = rmsprop(self.network.parameters())
        self.optimiser.param_groups[0]["lr"] = PAPER_RECIPE.learning_rate
        self._frozen_critic, self._loss = backbones.critic, ActorCriticLoss(losses)
        self._tunes_critic = torch.tensor(tunes_critic)[:, None, None]
        self._latest: deque[tuple[States, Tensor, Tensor, States]] = deque(maxlen=_BATCH)

    def learn(self, simulator: Simulator, share_done: float, rng: np.random.Generator) -> int:
        """Plays one video. Returns the number of steps."""
        after, first = self.network.observe(simulator.state), simulator.next_segment
        while not simulator.done:
            with torch.no_grad():
                rung = sample_rungs(self.network.actor(before := after), rng)
            reward = self._rewards.play(simulator, rung)
            after = self.network.observe(simulator.state)
            self._latest.append((before, rung, reward, after))
            self._step()
        return simulator.next_segment - first

    def _step(self) -> None:
        before, rung, reward, after = zip(*self._latest, strict=True)
        both = States.joined(before + after)
        frozen = self._frozen_critic.activations(both)
        tuned = self.network.critic.activations(both, frozen)[-1]
        values = torch.where(self._tunes_critic, tuned, frozen[-1])[..., 0] * VALUE_SCALE
        value, next_value = values.chunk(2, dim=1)
        target = torch.cat(reward, dim=1) + PAPER_RECIPE.discount * next_value
        logits = self.network.actor(States(*(part[:, : len(rung)] for part in both)))
        loss = self._loss(logits, torch.cat(rung, 1), value, target, PAPER_RECIPE.entropy_weight)
        self.optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        self.optimiser.step()
