"""Policies by name."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from modem_bridge.errors import InputError
from offline_models.card import check_inputs, find_model
from offline_models.inputs import InputKind
from offline_models.playback.policy import Policy
from offline_models.policies.mpc import Mpc
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.policies.rules import Bola, BufferBased, RateBased

RULES: dict[str, Policy] = {
    "bb": BufferBased(),
    "rate": RateBased(),
    "bola": Bola(),
    "mpc": Mpc(robust=False),
    "robust-mpc": Mpc(robust=True),
}


def load_policy(
    name_or_path: str | Path,
    rules: Mapping[str, Policy] = RULES,
    inputs: Sequence[InputKind] = ("on-demand",),
) -> Policy:
    """A rule, a shipped model or a model folder."""
    if name_or_path in rules:
        return rules[str(name_or_path)]
    try:
        folder = find_model(name_or_path)
    except InputError as error:
        raise InputError(f"{error}. The rules are {', '.join(rules)}") from error
    policy = OnnxPolicy.load(folder)
    check_inputs(name_or_path, policy.shape, *inputs)
    return policy
