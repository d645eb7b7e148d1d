"""What a training run is given, and what it reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from offline_models.card import NetworkShape
from offline_models.training.update import UpdateRule

# Limits are checked when a user changes a recipe.
_Count = Annotated[int, Field(ge=1, le=65_536)]
_Weight = Annotated[float, Field(ge=0, le=1e6)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Positive = Annotated[float, Field(gt=0, le=1e6)]

LossKind = Literal["separate", "joint", "printed"]  # papers/ea3c.py explains them


@dataclass(frozen=True)
class A3c:
    """Plain advantage actor-critic: Pensieve, eA3C and QDDRA's agent, as published."""

    loss: LossKind = "separate"
    return_steps: Annotated[int, Field(ge=1, le=48)] = 1  # also the segments between updates
    critic_rate_factor: _Positive = 1  # its learning rate over the actor's
    # An entropy weight only means something beside its paper's rewards. So rewards are scaled
    # until a second of stall costs this much.
    stall_weight: _Positive = 4.3


@dataclass(frozen=True)
class Imitation:
    """ABABR. With no bottleneck in the shape and no adversary, it is Comyco's plain imitation."""

    expert: Literal["beam", "alternating"] = "beam"
    horizon: Annotated[int, Field(ge=1, le=48)] = 8
    # An expert that counts on the whole link cuts margins too fine for a learner to follow.
    rate_share: Annotated[float, Field(gt=0, le=1)] = 0.8
    bottleneck_weight: _Weight = 1e-4  # the paper's beta
    adversary_weight: _Weight = 0.2  # its eta


@dataclass(frozen=True)
class Sharing:
    """GRAAB. With one copy and no advantage noise, it is plain A3C."""

    copies: Annotated[int, Field(ge=1, le=64)] = 4
    workers: Annotated[int, Field(ge=1, le=256)] = 8
    shared_rate: _Share = 0.5  # of the learning rate, for a gradient from another copy's worker
    start_spread: _Share = 0.0  # 0: the copies start alike; 1: each from its own random weights
    # Gradients taken in turn let a seed repeat. Those taken as they arrive are fresher.
    order: Literal["turn", "arrival"] = "turn"


@dataclass(frozen=True)
class Published:
    """The TCLiVi paper's own learners."""

    learner: Literal["tclivi", "double-dqn"] = "tclivi"
    temperature: tuple[_Positive, _Positive] = (20, 1)
    return_steps: Annotated[int, Field(ge=1, le=48)] = 4
    critic_learning_rate: tuple[_Positive, _Positive] = (1e-3, 1e-4)
    exploration: tuple[_Positive, _Positive] = (1, 0.05)  # Double DQN's share of random actions


@dataclass(frozen=True)
class Recipe:
    """Pairs are (at the start, at the end), interpolated geometrically over the run."""

    shape: NetworkShape = field(default_factory=NetworkShape)
    rule: UpdateRule = field(default_factory=UpdateRule)
    players: _Count = 512
    # A network that starts at random stalls so often that it retreats to the lowest rung.
    imitation_iterations: int = 6
    teacher: Literal["bb", "rate", "bola", "mpc", "robust-mpc"] = "rate"
    learning_rate: tuple[_Positive, _Positive] = (2e-3, 1e-4)
    entropy_weight: tuple[_Positive, _Positive] = (0.1, 0.01)
    discount: _Share = 0.98
    trace_decay: _Share = 0.8
    blind_share: _Share = 0.03
    averaged_share: _Share = 0.04  # of the run so far that the saved weights average over
    validations: _Count = 20
    advantage_noise: _Weight = 0.0  # its spread, against a typical advantage
    imitation: Imitation | None = None
    sharing: Sharing | None = None
    published: Published | None = None
    comfort: bool = False  # rewards also bear the costs in comfort.py
    clip_share: _Share = 0.0  # of iterations that play short clips
    a3c: A3c | None = None


@dataclass(frozen=True)
class Run:
    """A run ends at whichever limit comes first. Only `iterations` alone repeats exactly."""

    out: Path
    seed: int = 0
    minutes: float = float("inf")
    iterations: int | None = None
    resume: bool = False
    method: str = "ea3c"
    command: str = ""
    training_data: Sequence[str] = ()
    start_from: Path | None = None  # a model folder whose weights it begins with
    cpu_s: float = float("inf")  # of this process


@dataclass
class Progress:
    iteration: int = 0
    samples: int = 0
    elapsed_s: float = 0.0
    cpu_s: float = 0.0
    share_done: float = 0.0
    validation_scores: list[float] = field(default_factory=list)


def between(ends: tuple[float, float], share: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** share)
