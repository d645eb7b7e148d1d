"""The eA3C backbone, and the progressive network that tuning grows beside it."""

from typing import Literal

from torch import Tensor, nn

from offline_models.card import NetworkShape
from offline_models.networks.familiar import column_share
from offline_models.networks.layers import NOT_ALLOWED, Actor, Batch, Critic

VALUE_SCALE = 10.0  # returns are tens of QoE units; outputs near one train faster


def _masked(logits: Tensor, batch: Batch) -> Tensor:
    return logits.masked_fill(~batch.allowed, NOT_ALLOWED)


class Backbone(nn.Module):
    def __init__(self, shape: NetworkShape) -> None:
        super().__init__()
        self.shape = shape
        self.actor = Actor(shape)
        self.critic = Critic(shape)

    def logits(self, batch: Batch) -> Tensor:
        return _masked(self.actor(batch).output, batch)

    def value(self, batch: Batch) -> Tensor:
        value: Tensor = self.critic(batch).output * VALUE_SCALE
        return value


class Progressive(nn.Module):
    """A frozen backbone with an actor column (OTP), or actor and critic columns (OTPV).

    A column's output is added to the backbone's and starts at zero, so tuning starts at the
    offline policy. The backbone's logits are first divided by `softening`. That changes no best
    rung, but a backbone that is sure of one rung would leave the column no others to try.

    Given `levels`, the column acts only within that range of link speeds (`familiar.py`).
    """

    def __init__(
        self,
        backbone: Backbone,
        mode: Literal["otp", "otpv"],
        column: NetworkShape,
        softening: float = 1.0,
        levels: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.shape = backbone.shape
        self.mode, self.softening, self.levels = mode, softening, levels
        self.column_shape = column.model_copy(
            update={
                "inputs": self.shape.inputs,
                "input_version": self.shape.input_version,
                "history_length": self.shape.history_length,
                "fixed_rungs": self.shape.fixed_rungs,
                "published_state": self.shape.published_state,
            }
        )
        self.backbone = backbone.requires_grad_(False)
        self.actor_column = Actor(self.column_shape, backbone.actor)
        self.critic_column = Critic(self.column_shape, backbone.critic) if mode == "otpv" else None

    def logits_and_offline_logits(self, batch: Batch) -> tuple[Tensor, Tensor]:
        frozen = self.backbone.actor(batch)
        offline = frozen.output / self.softening
        added = self.actor_column(batch, frozen).output
        if self.levels:
            added = added * column_share(self.shape, self.levels, batch.scalars)
        return _masked(offline + added, batch), _masked(offline, batch)

    def logits(self, batch: Batch) -> Tensor:
        return self.logits_and_offline_logits(batch)[0]

    def value(self, batch: Batch) -> Tensor:
        frozen = self.backbone.critic(batch)
        value: Tensor = frozen.output
        if self.critic_column is not None:
            value = value + self.critic_column(batch, frozen).output
        return value * VALUE_SCALE


ActorCritic = Backbone | Progressive
