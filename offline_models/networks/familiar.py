"""A column acts only on links about as fast as those it was trained on.

Far from them its output is arbitrary, and can cost half of the QoE. So the network weighs that
output by the link's *level*: the log of its recent mean rate over the ladder's top bitrate.
"""

import torch
from torch import Tensor

from offline_models.card import NetworkShape
from offline_models.playback.input_table import SCALAR_INPUTS, names_of

_FADE = 0.05  # in log rate: how far outside the range the weight reaches zero


def reads_level(shape: NetworkShape) -> bool:
    return shape.inputs == "on-demand" and not shape.published_state


def overshoot_layer(shape: NetworkShape, levels: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """Weight and bias on the scalar inputs. The two outputs say how far the level is below the
    range and above it, in units of the fade, and are negative inside it.
    """
    names, (lowest, highest) = names_of(SCALAR_INPUTS, shape.input_version), levels
    # This undoes the shifts and scales of `features.py`.
    weight, offset = torch.zeros(len(names)), -0.5
    weight[names.index("rate_over_top")], weight[names.index("slow_rate")] = 1, 0.5
    bias = torch.tensor([lowest - offset, offset - highest], dtype=weight.dtype)
    return torch.stack([-weight, weight]) / _FADE, bias / _FADE


def column_share(shape: NetworkShape, levels: tuple[float, float], scalars: Tensor) -> Tensor:
    """[player, 1]: 1 within `levels`, and 0 outside."""
    weight, bias = (part.to(scalars.device) for part in overshoot_layer(shape, levels))
    overshoot = (scalars @ weight.T + bias).relu()
    return (1 - overshoot.sum(dim=1, keepdim=True)).relu()
