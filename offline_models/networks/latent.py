"""A Gaussian latent: MERINA's encoder of recent downloads, and ABABR's bottleneck."""

import torch
from torch import Tensor, nn

LATENT_ROWS = 2  # throughput and download time, the first rows of the state
_INITIAL_LOG_VARIANCE = -4.0


class Latent(nn.Module):
    def __init__(self, inputs: int, hidden: int, size: int) -> None:
        super().__init__()
        self.inputs, self.size = inputs, size
        self.hidden = nn.Linear(inputs, hidden)
        self.mean = nn.Linear(hidden, size)
        self.log_variance = nn.Linear(hidden, size)

    def distribution(self, convolved: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.hidden(convolved[:, : self.inputs]).relu()
        return self.mean(hidden), self.log_variance(hidden) + _INITIAL_LOG_VARIANCE

    def distance_from_prior(self, convolved: Tensor) -> Tensor:
        """The mean KL divergence from a standard normal."""
        mean, log_variance = (part.float() for part in self.distribution(convolved))
        return (mean.square() + log_variance.exp() - log_variance - 1).sum(dim=1).mean() / 2

    def forward(self, convolved: Tensor, from_prior: bool) -> Tensor:
        """A sample while it is being trained; otherwise the mean, as served."""
        mean, log_variance = self.distribution(convolved)
        if from_prior:
            return torch.randn_like(mean)
        if self.training and self.mean.weight.requires_grad:
            return mean + torch.randn_like(mean) * (log_variance / 2).exp()
        return mean
