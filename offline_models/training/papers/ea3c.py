"""eA3C as published: its joint loss, and the set-up of its table V. a3c.py runs them.

The shipped model, also named `ea3c`, is trained by training/ppo.py. See docs/papers/ea3c.md.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from modem_bridge.sample import GRANT_FIELDS
from offline_models.card import NetworkShape
from offline_models.training.recipe import A3c, LossKind, Recipe

STALL_WEIGHT = 2.66  # of its log QoE
_CRITIC_WEIGHT = 1.0  # the paper's xi


def ea3c_recipe(rungs: int) -> Recipe:
    shape = NetworkShape(
        published_state="ea3c",
        filters=1,
        linear_filters=True,
        width=64,
        depth=1,
        fixed_rungs=rungs,
        link_fields=GRANT_FIELDS,
    )
    return Recipe(
        shape,
        players=8,
        learning_rate=(1e-4, 1e-4),
        entropy_weight=(3, 0.1),
        discount=0.99,
        a3c=A3c(loss="joint", stall_weight=STALL_WEIGHT),
    )


class ActorCriticLoss:
    """The loss of a stack whose runs may each have another kind.

    - `separate` is A3C (equations 16 and 17): each network treats the other's output as given.
    - `printed` is equation 15: one expression, differentiated through both networks.
    - `joint` is that with the state's value as a baseline in the policy's term.

    In all three, entropy is a bonus, as the paper's text describes it.
    """

    def __init__(self, kinds: Sequence[LossKind]) -> None:
        self._is_separate = torch.tensor([kind == "separate" for kind in kinds])[:, None]
        self._has_baseline = torch.tensor([kind != "printed" for kind in kinds])[:, None]

    def __call__(
        self, logits: Tensor, rung: Tensor, value: Tensor, target: Tensor, entropy_weight: float
    ) -> Tensor:
        """All start with [run, sample]. `target` is the reward plus the next state's worth."""
        log_policy = logits.log_softmax(dim=2)
        log_probability = log_policy.gather(2, rung[..., None])[..., 0]
        target = torch.where(self._is_separate, target.detach(), target)
        baseline = torch.where(self._is_separate, value.detach(), value * self._has_baseline)
        entropy = -(log_policy.exp() * log_policy).sum(dim=2)
        gain = log_probability * (target - baseline) + entropy_weight * entropy
        return (_CRITIC_WEIGHT * (target - value).square() - gain).mean(dim=1).sum()
