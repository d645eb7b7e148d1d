"""Many small networks of one shape, side by side, so that one matrix product serves them all.

On the papers' batches of 8, a lone network spends nearly all its time in Python. A stack trains
every seed and method of a study for little more. Its runs share nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from offline_models.card import NetworkShape
from offline_models.networks.actor_critic import VALUE_SCALE, Backbone
from offline_models.networks.layers import Encoder, RowConvolution
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints


class States(NamedTuple):
    """Both start with [run, sample]."""

    rows: Tensor
    others: Tensor  # the scalars, then each rung's features if the shape reads them

    @staticmethod
    def joined(parts: Sequence["States"]) -> "States":
        return States(*(torch.cat(each, dim=1) for each in zip(*parts, strict=True)))


def _other_inputs(shape: NetworkShape) -> int:
    return shape.layout.scalars + shape.rung_inputs


class Stack(nn.Module):
    """Row filters, then dense layers. Given a `frozen` stack to read, it is a column."""

    def __init__(
        self,
        shape: NetworkShape,
        outputs: int,
        generators: Sequence[torch.Generator],
        frozen: "Stack | None" = None,
    ) -> None:
        def drawn(fan_in: int, *size: int) -> nn.Parameter:
            uniform = torch.stack([torch.rand(size, generator=each) for each in generators])
            return nn.Parameter((2 * uniform - 1) / fan_in**0.5)

        super().__init__()
        self.shape, self.frozen = shape, frozen
        lone = RowConvolution(shape)
        self._band, self._positions, self._filtered = lone.band, lone.positions, lone.width
        self.kernels = drawn(1, *lone.kernels.shape)
        self.kernel_bias = drawn(shape.kernel, *lone.bias.shape, 1)
        self.widths: list[int] = [lone.width + _other_inputs(shape)]
        self.widths += [shape.width] * shape.depth
        lateral = frozen.widths if frozen else [0] * len(self.widths)
        fan_ins = [own + more for own, more in zip(self.widths, lateral, strict=True)]
        sizes = list(zip(fan_ins, [*self.widths[1:], outputs], strict=True))
        self.weights = nn.ParameterList(drawn(n, n, size) for n, size in sizes)
        self.biases = nn.ParameterList(drawn(n, 1, size) for n, size in sizes)
        self._layers = list(zip(self.weights, self.biases, strict=True))  # quicker to walk

    def forward(self, states: States) -> Tensor:
        return self.activations(states, self.frozen.activations(states) if self.frozen else [])[-1]

    def activations(self, states: States, lateral: Sequence[Tensor] = ()) -> list[Tensor]:
        """Each layer's input, and last the output."""
        rows, runs = states.rows.flatten(2), len(states.rows)
        # As in RowConvolution, the filters run as one banded matrix.
        taps = self.kernels[:, :, :, None].expand(-1, -1, -1, self._positions, -1).flatten(1)
        band = taps.new_zeros(runs, self._filtered * rows.shape[2]).index_copy_(1, self._band, taps)
        bias = self.kernel_bias.expand(-1, -1, -1, self._positions).reshape(runs, 1, -1)
        filtered = torch.baddbmm(bias, rows, band.view(runs, self._filtered, -1).mT)
        if not self.shape.linear_filters:
            filtered = filtered.relu()
        found = [torch.cat([filtered, states.others], dim=2)]
        for layer, (weight, bias) in enumerate(self._layers):
            inputs = torch.cat([found[-1], lateral[layer]], dim=2) if lateral else found[-1]
            output = torch.baddbmm(bias, inputs, weight)
            found.append(output.relu() if layer < self.shape.depth else output)
        return found

    @torch.no_grad()
    def copy_run(self, run: int, encoder: Encoder, output: nn.Linear) -> None:
        """Inputs that only `encoder` has, such as the critic's foresight, get no weight."""
        encoder.convolution.kernels.copy_(self.kernels[run])
        encoder.convolution.bias.copy_(self.kernel_bias[run, ..., 0])
        for dense, (weight, bias) in zip([*encoder.dense, output], self._layers, strict=True):
            assert isinstance(dense, nn.Linear)
            dense.weight.zero_()[:, : weight.shape[1]] = weight[run].T
            dense.bias.copy_(bias[run, 0])


class StackedActorCritic(nn.Module):
    """A run for each seed. As a policy, it gives each run an equal block of the players."""

    def __init__(
        self, shape: NetworkShape, seeds: Sequence[int], frozen: "StackedActorCritic | None" = None
    ) -> None:
        super().__init__()
        assert shape.fixed_rungs
        generators = [torch.Generator().manual_seed(seed) for seed in seeds]
        if frozen:
            frozen.requires_grad_(False)
        self.shape, self.runs = shape, len(seeds)
        actor, critic = (frozen.actor, frozen.critic) if frozen else (None, None)
        self.actor: Stack = Stack(shape, shape.fixed_rungs, generators, actor)
        self.critic: Stack = Stack(shape, 1, generators, critic)

    def observe(self, state: PlayerState) -> States:
        rows, others, rungs, _ = self.shape.features(state)
        if self.shape.rung_inputs:
            others = np.hstack([others, rungs.reshape(len(rungs), -1)])
        by_run = self.runs, len(rows) // self.runs
        return States(*(torch.from_numpy(x).view(*by_run, *x.shape[1:]) for x in (rows, others)))

    def value(self, states: States) -> Tensor:
        value: Tensor = self.critic(states)[..., 0] * VALUE_SCALE
        return value

    @torch.no_grad()
    def choose(self, state: PlayerState) -> Ints:
        rung: Ints = self.actor(self.observe(state)).argmax(dim=2).flatten().numpy()
        return rung

    @torch.no_grad()
    def copy_run(self, run: int, backbone: Backbone, reward_per_qoe_unit: float) -> None:
        """Makes `backbone` the same network, with values in QoE units as tuning expects."""
        self.actor.copy_run(run, backbone.actor.encoder, backbone.actor.output)
        self.critic.copy_run(run, backbone.critic.encoder, backbone.critic.output)
        for weights in backbone.critic.output.parameters():
            weights.div_(reward_per_qoe_unit)
