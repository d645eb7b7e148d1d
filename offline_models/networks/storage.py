"""Networks to and from model folders. Nothing is ever unpickled."""

from pathlib import Path

import safetensors.torch
from safetensors import SafetensorError

from modem_bridge.errors import InputError
from offline_models.card import WEIGHTS_FILE, ModelCard, read_card, read_checked, write_model
from offline_models.networks.actor_critic import ActorCritic, Backbone, Progressive
from offline_models.networks.export import export_actor
from offline_models.policies.onnx_policy import OnnxPolicy


def save_network(folder: Path, network: ActorCritic, card: ModelCard) -> ModelCard:
    weights = {name: tensor.cpu() for name, tensor in network.state_dict().items()}
    return write_model(folder, card, export_actor(network), safetensors.torch.save(weights))


def load_network(folder: Path) -> tuple[ActorCritic, ModelCard]:
    card = read_card(folder)
    backbone = Backbone(card.shape)
    network: ActorCritic = backbone
    if column := card.column:
        network = Progressive(backbone, column.mode, column.shape, column.softening, column.levels)
    try:
        weights = safetensors.torch.load(read_checked(folder, card, WEIGHTS_FILE))
        network.load_state_dict(weights)
    except (SafetensorError, RuntimeError) as error:
        raise InputError(f"{folder}: the weights do not fit the card; restore the model") from error
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise InputError(f"{folder}: some weights are NaN or infinite; train the model again")
    return network, card


def as_policy(network: ActorCritic) -> OnnxPolicy:
    """The network exactly as it would serve."""
    return OnnxPolicy(export_actor(network), network.shape)
