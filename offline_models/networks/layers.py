"""The actor and the critic. Given a frozen twin to read from, each is a progressive column."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from offline_models.card import NetworkShape
from offline_models.networks.latent import LATENT_ROWS, Latent
from offline_models.playback.features import IS_LAST_RUNG
from offline_models.simulation.future_link import FORESIGHT_COUNT

NOT_ALLOWED = -1e9  # the logit of a rung that may not be chosen


class Batch(NamedTuple):
    """Features as tensors, and the foresight that only the critic reads."""

    rows: Tensor
    scalars: Tensor
    rungs: Tensor
    allowed: Tensor
    foresight: Tensor

    def take(self, indices: Tensor) -> "Batch":
        return Batch(*(part.index_select(0, indices) for part in self))


class Pass(NamedTuple):
    """A network's output, with the activations that a column takes as lateral inputs."""

    output: Tensor
    encoder: list[Tensor]
    head: list[Tensor]


class RowConvolution(nn.Module):
    """A separate 1-D convolution for each state row.

    It runs as one product with a banded matrix, which on a CPU is several times faster than a
    grouped convolution of this size.
    """

    band: Tensor

    def __init__(self, shape: NetworkShape) -> None:
        super().__init__()
        length, taps = shape.history_length, min(shape.kernel, shape.history_length)
        rows = shape.layout.rows
        self.positions = (length - taps) // shape.stride + 1
        self.width = rows * shape.filters * self.positions
        self.kernels = nn.Parameter(torch.randn(rows, shape.filters, taps) / taps**0.5)
        self.bias = nn.Parameter(torch.full((rows, shape.filters), 0.1))
        row, kernel, position, tap = torch.meshgrid(
            *map(torch.arange, (rows, shape.filters, self.positions, taps)), indexing="ij"
        )
        output = (row * shape.filters + kernel) * self.positions + position
        places = output * rows * length + row * length + position * shape.stride + tap
        self.register_buffer("band", places.flatten(), persistent=False)
        self._inputs, self._is_linear = rows * length, shape.linear_filters

    def as_dense(self) -> tuple[Tensor, Tensor]:
        taps = self.kernels[:, :, None].expand(-1, -1, self.positions, -1).flatten()
        weight = taps.new_zeros(self.width * self._inputs).scatter(0, self.band, taps)
        return weight.view(self.width, -1), self.bias.flatten().repeat_interleave(self.positions)

    def forward(self, rows: Tensor) -> Tensor:
        filtered = nn.functional.linear(rows.flatten(1), *self.as_dense())
        return filtered if self._is_linear else filtered.relu_()


def _scalars(shape: NetworkShape, batch: Batch) -> Tensor:
    if not shape.rung_inputs:
        return batch.scalars
    return torch.cat([batch.scalars, batch.rungs.flatten(1)], dim=1)


def _joined(own: Tensor, lateral: list[Tensor], layer: int) -> Tensor:
    """Layers deeper than the frozen network keep reading its last activation."""
    return torch.cat([own, lateral[min(layer, len(lateral) - 1)]], dim=1) if lateral else own


class Encoder(nn.Module):
    def __init__(self, shape: NetworkShape, scalar_count: int, frozen: "Encoder | None") -> None:
        super().__init__()
        self.convolution = RowConvolution(shape)
        latent_inputs = self.convolution.width // shape.layout.rows * LATENT_ROWS
        self.latent = Latent(latent_inputs, shape.width, shape.latent) if shape.latent else None
        input_width = (shape.latent or self.convolution.width) + scalar_count
        self.widths: list[int] = [input_width] + [shape.width] * shape.depth
        lateral = frozen.widths if frozen else [0]
        self.dense = nn.ModuleList(
            nn.Linear(width + lateral[min(layer, len(lateral) - 1)], shape.width)
            for layer, width in enumerate(self.widths[:-1])
        )
        self.bottleneck = None
        if shape.bottleneck:
            self.bottleneck = Latent(shape.width, shape.width, shape.bottleneck)
            self.widths.append(shape.bottleneck)
        self.output_width: int = self.widths[-1] + lateral[-1]

    def forward(
        self, rows: Tensor, scalars: Tensor, lateral: list[Tensor], from_prior: bool = False
    ) -> list[Tensor]:
        convolved = self.convolution(rows)
        if self.latent:
            convolved = self.latent(convolved, from_prior)
        activations = [torch.cat([convolved, scalars.to(convolved.dtype)], dim=1)]
        for layer, dense in enumerate(self.dense):
            activations.append(dense(_joined(activations[-1], lateral, layer)).relu_())
        if self.bottleneck:
            activations.append(self.bottleneck(activations[-1], from_prior=False))
        return activations


class OutputLayer(nn.Linear):
    """Starts at zero: a new backbone is undecided, and a new column adds nothing."""

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)

    def forward(self, input: Tensor) -> Tensor:
        # Advantages are small differences of these outputs, so they keep full precision.
        with torch.autocast("cpu", enabled=False):
            return super().forward(input.float())


class Actor(nn.Module):
    """Encodes the history once, then scores each rung with one shared small network."""

    def __init__(self, shape: NetworkShape, frozen: "Actor | None" = None) -> None:
        super().__init__()
        self.shape = shape
        self.encoder: Encoder = Encoder(
            shape, shape.layout.scalars + shape.rung_inputs, frozen.encoder if frozen else None
        )
        if shape.fixed_rungs:
            self.output = OutputLayer(self.encoder.output_width, shape.fixed_rungs)
            return
        head_width = shape.rung_width + (frozen.shape.rung_width if frozen else 0)
        self.from_context = nn.Linear(self.encoder.output_width, shape.rung_width)
        self.from_rung = nn.Linear(shape.layout.action_features, shape.rung_width)
        self.hidden = nn.Linear(head_width, shape.rung_width)
        self.output = OutputLayer(head_width, 1)

    def forward(self, batch: Batch, frozen: Pass | None = None, from_prior: bool = False) -> Pass:
        """The output is zero for rungs that are not allowed."""
        lateral, lateral_head = (frozen.encoder, frozen.head) if frozen else ([], [])
        encoded = self.encoder(batch.rows, _scalars(self.shape, batch), lateral, from_prior)
        context = _joined(encoded[-1], lateral, -1)
        if self.shape.fixed_rungs:
            return Pass(self.output(context), encoded, [])
        # Only real rungs are scored, so padding a batch to its longest ladder costs little.
        places = batch.allowed.flatten().nonzero()[:, 0]
        first = self.from_rung(batch.rungs.flatten(0, 1).index_select(0, places))
        first += self.from_context(context).index_select(0, places // batch.allowed.shape[1])
        first = first.relu_()
        second = self.hidden(_joined(first, lateral_head, 0)).relu_()
        scores = self.output(_joined(second, lateral_head, 1))[:, 0]
        logits = scores.new_zeros(batch.allowed.numel()).scatter(0, places, scores)
        return Pass(logits.view(batch.allowed.shape), encoded, [first, second])


class Critic(nn.Module):
    def __init__(self, shape: NetworkShape, frozen: "Critic | None" = None) -> None:
        super().__init__()
        scalar_count = shape.layout.scalars + shape.layout.action_features + FORESIGHT_COUNT
        scalar_count += shape.rung_inputs
        self.shape = shape = shape.model_copy(update={"latent": 0, "bottleneck": 0})
        self.encoder: Encoder = Encoder(shape, scalar_count, frozen.encoder if frozen else None)
        self.output = OutputLayer(self.encoder.output_width, 1)

    def forward(self, batch: Batch, frozen: Pass | None = None) -> Pass:
        lateral = frozen.encoder if frozen else []
        last_rung = batch.rungs[:, :, IS_LAST_RUNG].argmax(dim=1)
        last = batch.rungs[torch.arange(len(last_rung), device=last_rung.device), last_rung]
        encoded = self.encoder(
            batch.rows, torch.cat([_scalars(self.shape, batch), last, batch.foresight], 1), lateral
        )
        return Pass(self.output(_joined(encoded[-1], lateral, -1))[:, 0], encoded, [])
