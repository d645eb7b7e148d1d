"""Training on several processes or machines, under torchrun. Alone, all of this does nothing."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed

_TIMEOUT = timedelta(minutes=10)  # for the slowest rank to read its traces or to validate


@contextmanager
def joined() -> Iterator[None]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield
        return
    distributed.init_process_group("gloo", timeout=_TIMEOUT)
    try:
        yield
    finally:
        distributed.destroy_process_group()


def count() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def is_leader() -> bool:
    return rank() == 0


def _combined(values: torch.Tensor, how: "distributed.ReduceOp.RedOpType") -> torch.Tensor:
    if count() > 1:
        distributed.all_reduce(values, how)
    return values


def mean(value: float) -> float:
    total = _combined(torch.tensor(value, dtype=torch.float64), distributed.ReduceOp.SUM)
    return float(total) / count()


def least(value: int) -> int:
    return int(_combined(torch.tensor(value), distributed.ReduceOp.MIN))


def average_gradients_of(optimiser: torch.optim.Optimizer) -> None:
    """Before each step, in one exchange."""

    def average(*_: object) -> None:
        weights = (each for group in optimiser.param_groups for each in group["params"])
        gradients = [each.grad for each in weights if each.grad is not None]
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        parts = torch.split(
            _combined(flat, distributed.ReduceOp.SUM), [g.numel() for g in gradients]
        )
        for gradient, part in zip(gradients, parts, strict=True):
            gradient.copy_(part.view_as(gradient) / count())

    if count() > 1:
        optimiser.register_step_pre_hook(average)


@contextmanager
def leaders_file(path: Path) -> Iterator[Path]:
    """The leader's copy of a file, on every rank, so that machines need share no disk."""
    if count() == 1:
        yield path
        return
    content = path.read_bytes() if is_leader() and path.is_file() else b""
    received = torch.zeros(round(mean(len(content)) * count()), dtype=torch.uint8)
    if content:
        received = torch.frombuffer(bytearray(content), dtype=torch.uint8)
    distributed.broadcast(received, src=0)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_bytes(received.numpy().tobytes())
        yield path if is_leader() else copy
