"""Evens out how loudly different situations speak in the policy gradient."""

import torch
from torch import Tensor, nn

from offline_models.training.rollout import Rollout

_FLOOR = 0.05  # in QoE units: below this, an advantage is mostly the critic's own error
_STEPS = 4
LEARNING_RATE = 5e-3


class AdvantageScale(nn.Module):
    """Predicts the typical size of an advantage, and divides it out.

    Unscaled, the noise of a few outage-ridden episodes drowns what all the calm ones teach. The
    prediction reads only what the actor sees, so the best choice in each state stays the same.
    """

    def __init__(self, scalar_count: int) -> None:
        super().__init__()
        self.log_size = nn.Sequential(nn.Linear(scalar_count, 32), nn.ReLU(), nn.Linear(32, 1))

    def fit(self, rollout: Rollout, optimiser: torch.optim.Optimizer) -> None:
        for part in range(_STEPS):
            log_size = self.log_size(rollout.batch.scalars[part::_STEPS])[:, 0].clamp(-6, 6)
            laplace_loss = (
                rollout.advantage[part::_STEPS].abs() / log_size.exp() + log_size
            ).mean()
            optimiser.zero_grad()
            laplace_loss.backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimiser.step()

    @torch.no_grad()
    def forward(self, rollout: Rollout) -> Tensor:
        size: Tensor = self.log_size(rollout.batch.scalars)[:, 0].exp()
        return rollout.advantage / (size + _FLOOR)
