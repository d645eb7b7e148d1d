"""The actor-critic update shared by offline training and online tuning."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from offline_models.networks.actor_critic import ActorCritic, Backbone, Progressive
from offline_models.training.papers.merina import latent_penalty
from offline_models.training.rollout import Rollout, fast_arithmetic

UNCLIPPED = 1e3  # a `clip` that never binds
_HUBER_FROM = 5.0  # in QoE units: long outages must not drown the critic's other errors
_DUAL_CLIP = 3.0


@dataclass(frozen=True)
class UpdateRule:
    passes: PositiveInt = 1
    minibatch: Annotated[int, Field(ge=16)] = 1024
    clip: float = 0.2
    value_weight: float = 0.1  # the paper's xi
    anchor_weight: float = 0.0  # on the KL distance of a column from its backbone
    joint: bool = True  # False: actor and critic take turns, as in A3C
    imitate: bool = False  # learn the rungs that were played, whatever came of them
    max_gradient_norm: float = 2.0


def trainable(network: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in network.parameters() if parameter.requires_grad]


@torch.no_grad()
def pull_towards(average: nn.Module, latest: nn.Module, share: float) -> None:
    """One step of a running mean of weights. Frozen weights are left as they are."""
    for mean, weights in zip(average.parameters(), latest.parameters(), strict=True):
        if weights.requires_grad:
            mean.lerp_(weights, share)


def update(
    network: ActorCritic,
    optimiser: torch.optim.Optimizer,
    rollout: Rollout,
    rule: UpdateRule,
    entropy_weight: float,
    rng: np.random.Generator,
) -> None:
    parameters = trainable(network)
    critic_learns = not (isinstance(network, Progressive) and network.critic_column is None)
    for _ in range(rule.passes):
        order = torch.from_numpy(rng.permutation(len(rollout.rung))).to(rollout.rung.device)
        for indices in order.tensor_split(max(1, len(order) // rule.minibatch)):
            part = rollout.take(indices)
            with fast_arithmetic(order.device):
                losses = [_actor_loss(network, part, rule, entropy_weight)]
                if critic_learns:
                    losses.append(rule.value_weight * critic_loss(network, part))
            for loss in [torch.stack(losses).sum()] if rule.joint else losses:
                optimiser.zero_grad()
                loss.backward()  # type: ignore[no-untyped-call]
                nn.utils.clip_grad_norm_(parameters, rule.max_gradient_norm, foreach=True)
                optimiser.step()


def critic_loss(network: ActorCritic, part: Rollout) -> Tensor:
    return nn.functional.huber_loss(network.value(part.batch), part.target_value, delta=_HUBER_FROM)


def _actor_loss(
    network: ActorCritic, part: Rollout, rule: UpdateRule, entropy_weight: float
) -> Tensor:
    offline_logits = None
    if isinstance(network, Progressive):
        logits, offline_logits = network.logits_and_offline_logits(part.batch)
    else:
        logits = network.logits(part.batch)
    log_policy = logits.log_softmax(dim=1)
    policy = log_policy.exp()
    log_probability = log_policy.gather(1, part.rung[:, None])[:, 0]
    if rule.imitate:
        return -log_probability.mean()
    ratio = (log_probability - part.log_probability).exp()
    advantage = part.advantage
    gain = torch.minimum(ratio * advantage, ratio.clamp(1 - rule.clip, 1 + rule.clip) * advantage)
    gain = torch.where(advantage < 0, torch.maximum(gain, _DUAL_CLIP * advantage), gain)
    penalty = entropy_weight * log_policy
    if offline_logits is not None:
        penalty = penalty + rule.anchor_weight * (log_policy - offline_logits.log_softmax(dim=1))
    loss = ((policy * penalty).sum(dim=1) - gain).mean()
    if isinstance(network, Backbone) and network.shape.latent:
        loss = loss + latent_penalty(network.actor, part.batch)
    return loss
