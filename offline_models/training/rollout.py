"""Playing episodes with a network and working out each choice's advantage."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from offline_models.live.simulator import LiveSimulator
from offline_models.networks.actor_critic import ActorCritic
from offline_models.networks.layers import NOT_ALLOWED, Batch
from offline_models.playback.features import Features, Inputs
from offline_models.playback.policy import Policy
from offline_models.playback.state import PlayerState
from offline_models.simulation.future_link import build_foresight
from offline_models.simulation.simulator import Simulator
from offline_models.training.comfort import choice_cost, outcome_cost

_TEACHER_SHARPNESS = 2.0  # each neighbour of the teacher's rung is played a tenth of the time


class Rollout(NamedTuple):
    """One entry per decision, players and steps flattened together."""

    batch: Batch
    rung: Tensor
    log_probability: Tensor
    advantage: Tensor
    target_value: Tensor

    def take(self, indices: Tensor) -> "Rollout":
        return Rollout(self.batch.take(indices), *(part[indices] for part in self[1:]))


def fast_arithmetic(device: torch.device) -> torch.autocast:
    """bfloat16 for hidden layers where the CPU has it, which doubles their speed."""
    native = device.type == "cpu" and bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return torch.autocast("cpu", torch.bfloat16, enabled=native)


def to_batch(features: Features, foresight: Inputs, device: torch.device) -> Batch:
    return Batch(*(torch.from_numpy(part).to(device) for part in (*features, foresight)))


def _near(teacher: Policy, state: PlayerState) -> Tensor:
    distance = np.abs(np.arange(state.allowed.shape[1]) - teacher.choose(state)[:, None])
    return torch.from_numpy(np.where(state.allowed, -_TEACHER_SHARPNESS * distance, NOT_ALLOWED))


@torch.no_grad()
def collect(
    network: ActorCritic,
    simulator: Simulator | LiveSimulator,
    rng: np.random.Generator,
    discount: float,
    trace_decay: float,
    teacher: Policy | None = None,
    blind_share: float = 0.0,
    before_step: Callable[[], None] = lambda: None,
    comfort: bool = False,
) -> Rollout:
    """`trace_decay` is GAE's lambda; 0 gives the paper's one-step TD advantage.

    A `teacher` plays in the network's place, straying to nearby rungs now and then. For a
    `blind_share` of the players the critic gets no foresight, so that it can also do without.
    With `comfort`, on-demand rewards also bear the costs in `comfort.py`.
    """
    device = next(network.parameters()).device
    streams = simulator.streams

    foresees = rng.random((len(streams), 1)) >= blind_share

    def observe() -> Batch:
        features = network.shape.features(simulator.state)
        return to_batch(features, build_foresight(simulator) * foresees, device)

    batches, rungs, log_probabilities, values, rewards = [], [], [], [], []
    while not simulator.done:
        before_step()
        batch = observe()
        with fast_arithmetic(device):
            logits = network.logits(batch) if teacher is None else _near(teacher, simulator.state)
            values.append(network.value(batch).cpu().numpy())
        log_policy = logits.log_softmax(dim=1).cpu().numpy()
        rung = (log_policy + rng.gumbel(size=log_policy.shape)).argmax(axis=1)
        batches.append(batch)
        rungs.append(rung)
        log_probabilities.append(log_policy[streams.players, rung])
        lowest = simulator.state.utility[:, 0]  # an offset that no choice affects
        if comfort and isinstance(simulator, Simulator):
            cost, length_s = choice_cost(simulator.state, rung), simulator.state.upcoming_s[:, 0]
            played = simulator.step(rung)
            cost += outcome_cost(simulator.state, played, length_s)
            rewards.append((played.qoe - lowest) / streams.qoe_unit - cost)
        else:
            rewards.append((simulator.step(rung).qoe - lowest) / streams.qoe_unit)
    goes_on = simulator.video_segments > simulator.next_segment
    values.append(network.value(observe()).cpu().numpy() * goes_on)

    value = np.array(values)
    advantage = np.array(rewards) + discount * value[1:] - value[:-1]
    for step in reversed(range(len(advantage) - 1)):
        advantage[step] += discount * trace_decay * advantage[step + 1]

    def flat(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.astype(np.float32).ravel()).to(device)

    return Rollout(
        Batch(*map(torch.cat, zip(*batches, strict=True))),
        torch.from_numpy(np.concatenate(rungs)).to(device),
        flat(np.array(log_probabilities)),
        flat(advantage),
        flat(advantage + value[:-1]),
    )
