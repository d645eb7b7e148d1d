"""OTP and OTPV in the daemon: RMSProp on a batch of the player's own latest transitions.

otp_runs.py has them exactly as printed, for the paper's study.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch

from offline_models.networks.actor_critic import Progressive
from offline_models.networks.layers import OutputLayer
from offline_models.playback.features import Features
from offline_models.simulation.future_link import FORESIGHT_COUNT
from offline_models.training.column import ColumnRecipe, ColumnTrainer
from offline_models.training.rollout import Rollout, to_batch
from offline_models.training.update import UpdateRule, pull_towards, trainable, update

# The paper's table V.
PAPER_RECIPE = ColumnRecipe(
    UpdateRule(value_weight=1.0), learning_rate=1e-3, entropy_weight=0.5, discount=0.9
)


class Transition(NamedTuple):
    before: Features  # of one player
    rung: int
    reward: float  # in QoE units, above the lowest rung
    after: Features
    qoe_unit: float = 1.0  # what one of those units is, in QoE


def paper_trainer(network: Progressive) -> ColumnTrainer:
    """Starts the columns at random, as the paper does."""
    for layer in network.modules():
        if isinstance(layer, OutputLayer) and layer.weight.requires_grad:
            torch.nn.Linear.reset_parameters(layer)
    optimiser = torch.optim.RMSprop(trainable(network), PAPER_RECIPE.learning_rate)
    return ColumnTrainer(network, PAPER_RECIPE, optimiser)


def learn_from(
    trainer: ColumnTrainer, latest: Collection[Transition], rng: np.random.Generator
) -> None:
    """One step. Transitions on another ladder than the newest one's are left out."""
    rung_count = list(latest)[-1].before.allowed.size
    transitions = [each for each in latest if each.before.allowed.size == rung_count]
    network, recipe = trainer.network, trainer.recipe
    device = next(network.parameters()).device
    no_foresight = np.zeros((len(transitions), FORESIGHT_COUNT), dtype=np.float32)
    before, after = (
        to_batch(Features(*map(np.concatenate, zip(*states, strict=True))), no_foresight, device)
        for states in ([each.before for each in transitions], [each.after for each in transitions])
    )
    rung = torch.tensor([each.rung for each in transitions], device=device)
    reward = torch.tensor([each.reward for each in transitions], device=device)
    with torch.no_grad():
        target = reward + recipe.discount * network.value(after)
        log_probability = network.logits(before).log_softmax(dim=1).gather(1, rung[:, None])[:, 0]
        rollout = Rollout(before, rung, log_probability, target - network.value(before), target)
    # The paper weighs entropy against raw QoE, so the weight is divided as the rewards were.
    entropy_weight = recipe.entropy_weight / transitions[-1].qoe_unit
    update(network, trainer.optimiser, rollout, recipe.rule, entropy_weight, rng)
    pull_towards(trainer.result, network, 1.0)
