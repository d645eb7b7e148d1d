"""A training run's resumable state, in one safetensors file."""

import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import nn

from modem_bridge.durable import write_atomically
from modem_bridge.errors import InputError

FORMAT_VERSION = 1


def save_checkpoint(
    path: Path, networks: nn.Module, optimiser: torch.optim.Optimizer, progress: dict[str, Any]
) -> None:
    tensors = {f"networks/{name}": tensor for name, tensor in networks.state_dict().items()}
    for index, moments in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser/{index}/{name}": tensor for name, tensor in moments.items()}
    metadata = {"format_version": str(FORMAT_VERSION), "progress": json.dumps(progress)}
    on_cpu = {name: tensor.cpu() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.torch.save(on_cpu, metadata))


def load_checkpoint(
    path: Path, networks: nn.Module, optimiser: torch.optim.Optimizer
) -> dict[str, Any]:
    """Fill in `networks` and `optimiser`, and return the saved progress."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        if metadata.get("format_version") != str(FORMAT_VERSION):
            raise InputError(f"{path}: made by another release; upgrade Linkwise or start afresh")
        weights: dict[str, torch.Tensor] = {}
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for key, tensor in safetensors.torch.load(path.read_bytes()).items():
            owner, *index, name = key.split("/")
            (weights if owner == "networks" else moments.setdefault(int(index[0]), {}))[name] = (
                tensor
            )
        networks.load_state_dict(weights)
        optimiser.load_state_dict({**optimiser.state_dict(), "state": moments})
        progress: dict[str, Any] = json.loads(metadata["progress"])
    except (OSError, safetensors.SafetensorError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: missing, damaged or of another network; start afresh") from error
    return progress
