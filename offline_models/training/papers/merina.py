"""MERINA's two extra loss terms, with the paper's weights."""

import torch
from torch import Tensor

from offline_models.networks.layers import NOT_ALLOWED, Actor, Batch

_PRIOR_WEIGHT, _INFORMATION_WEIGHT = 0.02, 0.15
_PRIOR_SAMPLES = 10
_STATES = 64  # the terms are estimated on this many states of a minibatch


def latent_penalty(actor: Actor, batch: Batch) -> Tensor:
    """Holds the latent near a standard normal, and rewards choices that depend on it."""
    latent = actor.encoder.latent
    assert latent is not None
    states = torch.arange(min(_STATES, len(batch.rows)), device=batch.rows.device)
    few, repeated = batch.take(states), batch.take(states.repeat(_PRIOR_SAMPLES))
    distance = latent.distance_from_prior(actor.encoder.convolution(few.rows)) / latent.size

    log_policy = actor(few).output.masked_fill(~few.allowed, NOT_ALLOWED).log_softmax(dim=1)
    blind = actor(repeated, from_prior=True).output.masked_fill(~repeated.allowed, NOT_ALLOWED)
    blind_policy = blind.softmax(dim=1).view(_PRIOR_SAMPLES, len(states), -1).mean(dim=0)
    information = (log_policy.exp() * (log_policy - (blind_policy + 1e-3).log())).sum(dim=1).mean()
    return _PRIOR_WEIGHT * distance - _INFORMATION_WEIGHT * information
