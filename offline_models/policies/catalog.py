"""Policies by name."""

from pathlib import Path

from modem_bridge.errors import InputError
from offline_models.card import find_model
from offline_models.policies.mpc import Mpc
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.policies.policy import Policy
from offline_models.policies.rules import Bola, BufferBased, RateBased

RULES: dict[str, Policy] = {
    "bb": BufferBased(),
    "rate": RateBased(),
    "bola": Bola(),
    "mpc": Mpc(robust=False),
    "robust-mpc": Mpc(robust=True),
}


def load_policy(name_or_path: str | Path) -> Policy:
    """A rule, a shipped model or a model folder."""
    if name_or_path in RULES:
        return RULES[str(name_or_path)]
    try:
        folder = find_model(name_or_path)
    except InputError as error:
        raise InputError(f"{error}. The rules are {', '.join(RULES)}") from error
    return OnnxPolicy.load(folder)
