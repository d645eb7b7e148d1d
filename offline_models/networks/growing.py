"""Carrying a trained backbone over to a newer input version."""

import torch

from modem_bridge.errors import InputError
from offline_models.networks.actor_critic import Backbone
from offline_models.simulation.future_link import FORESIGHT_COUNT


def copy_weights(source: Backbone, target: Backbone) -> None:
    """Inputs that only `target` has get zero weights, so it begins by choosing as `source` does."""
    versions = {"input_version": target.shape.input_version}
    is_newer = source.shape.input_version > target.shape.input_version
    if is_newer or source.shape.model_copy(update=versions) != target.shape:
        raise InputError("the model to start from has another shape than the recipe's")
    old, new = source.shape.layout, target.shape.layout
    scalars, per_rung = new.scalars - old.scalars, new.action_features - old.action_features
    # Per layer: how many inputs to add, and how many old ones come after them.
    gaps = {
        "actor.encoder.dense.0.weight": [(scalars, 0)],
        "actor.from_rung.weight": [(per_rung, 0)],
        "critic.encoder.dense.0.weight": [
            (scalars, old.action_features + FORESIGHT_COUNT),
            (per_rung, FORESIGHT_COUNT),
        ],
    }
    weights = source.state_dict()
    for name in gaps.keys() & weights.keys():
        for added, after in gaps[name]:
            left, right = weights[name].tensor_split([weights[name].shape[1] - after], dim=1)
            weights[name] = torch.cat([left, left.new_zeros(len(left), added), right], dim=1)
    target.load_state_dict(weights)
