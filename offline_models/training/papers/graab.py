"""GRAAB: worker processes that share their gradients among several global copies.

This process holds the copies and takes one gradient at a time. That stands for the paper's locks,
and leaves none for a dying worker to keep. See docs/papers/graab.md.
"""

import multiprocessing
import signal
from collections.abc import Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from offline_models.card import NetworkShape
from offline_models.networks.actor_critic import Backbone
from offline_models.training.papers.a3c import rmsprop
from offline_models.training.ppo import PpoLearner
from offline_models.training.recipe import Progress, Recipe, Sharing, between
from offline_models.training.scenarios import Scenario
from offline_models.training.update import UNCLIPPED, UpdateRule

_SHARED_GRADIENT_LIMIT = 1.0  # the paper's equation 6
_SILENCE_LIMIT_S = 300.0


class WorkerError(OSError):
    pass


def graab_recipe(shape: NetworkShape, order: Literal["turn", "arrival"]) -> Recipe:
    return Recipe(
        shape,
        UpdateRule(clip=UNCLIPPED, minibatch=512),
        players=64,  # for each worker
        imitation_iterations=2,
        learning_rate=(1e-3, 2e-4),
        entropy_weight=(0.1, 0.005),
        advantage_noise=0.3,
        sharing=Sharing(start_spread=0.3, order=order),
    )


@torch.no_grad()
def _start_near(first: Backbone, spread: float) -> Backbone:
    """A mix of `first` and new random weights, as large as either."""
    other = Backbone(first.shape)
    for own, shared in zip(other.parameters(), first.parameters(), strict=True):
        if not own.equal(shared):  # constants, such as a zero output layer, stay
            own.copy_(spread * own + (1 - spread**2) ** 0.5 * shared)
    return other


def _fill(tensors: Sequence[Tensor], flat: Tensor) -> None:
    with torch.no_grad():
        for tensor, part in zip(
            tensors, torch.split(flat, [t.numel() for t in tensors]), strict=True
        ):
            tensor.copy_(part.view_as(tensor))


class _GlobalCopy(torch.optim.Optimizer):
    """A worker's optimiser: a step sends the gradient away, and fetches its copy's weights."""

    def __init__(self, network: Backbone, connection: Connection) -> None:
        self._weights, self._connection = list(network.parameters()), connection
        super().__init__(self._weights, {})

    def fetch(self) -> None:
        _fill(self._weights, torch.from_numpy(self._connection.recv()))

    def step(self, closure: Any = None) -> Any:
        gradients = [torch.zeros_like(w) if w.grad is None else w.grad for w in self._weights]
        self._connection.send(parameters_to_vector(gradients).numpy())
        self.fetch()


def _work(scenarios: Sequence[Scenario], recipe: Recipe, seed: int, connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    learner = PpoLearner(scenarios, recipe)
    learner.network_optimiser = global_copy = _GlobalCopy(learner.network, connection)
    try:
        while True:
            progress, rng = connection.recv()
            global_copy.fetch()
            connection.send(learner.iterate(progress, rng))
    except (EOFError, OSError):  # the parent has gone
        return


class GraabLearner:
    """The first copy is the one that is validated and saved."""

    def __init__(self, scenarios: Sequence[Scenario], recipe: Recipe) -> None:
        assert recipe.sharing
        self._scenarios, self._recipe, self._sharing = scenarios, recipe, recipe.sharing
        self.network = Backbone(recipe.shape)
        spread = recipe.sharing.start_spread
        others = (_start_near(self.network, spread) for _ in range(recipe.sharing.copies - 1))
        self.modules = nn.ModuleList([self.network, *others])
        # Momentum on top of gradients that are already late overshoots, and the policy collapses.
        self.optimiser = rmsprop(*(each.parameters() for each in self.modules))
        for weights in self.modules.parameters():
            weights.grad = torch.zeros_like(weights)
        self._workers: dict[Connection, tuple[int, BaseProcess]] = {}

    def iterate(self, progress: Progress, rng: np.random.Generator) -> int:
        """Each worker plays one batch of episodes, and sends a gradient for each minibatch."""
        self._start_workers()
        rate, samples = between(self._recipe.learning_rate, progress.share_done), 0
        busy, as_they_arrive = list(self._workers), self._sharing.order == "arrival"
        connection = busy[0]
        try:
            for connection, own_rng in zip(busy, rng.spawn(len(busy)), strict=True):
                connection.send((progress, own_rng))
                self._send_weights(connection)
            while busy:
                # If none is ready in time, the poll below names the first.
                ready = wait(busy, _SILENCE_LIMIT_S) if as_they_arrive else busy
                for connection in [each for each in busy if each in ready] or busy[:1]:
                    if not connection.poll(0 if as_they_arrive else _SILENCE_LIMIT_S):
                        raise TimeoutError
                    if isinstance(message := connection.recv(), int):
                        samples += message
                        busy.remove(connection)
                    else:
                        self.share(torch.from_numpy(message), self._copy_of(connection), rate)
                        self._send_weights(connection)
        except (EOFError, OSError) as error:
            number, process = self._workers[connection]
            process.join(1)
            fate = "hung" if process.is_alive() else f"ended with status {process.exitcode}"
            raise WorkerError(
                f"training worker {number} {fate}; the checkpoint is whole, so use --resume"
            ) from error
        return samples

    def share(self, gradient: Tensor, own_copy: int, rate: float) -> None:
        clipped = gradient.clamp(-_SHARED_GRADIENT_LIMIT, _SHARED_GRADIENT_LIMIT)
        for index, group in enumerate(self.optimiser.param_groups):
            is_own = index == own_copy
            group["lr"] = rate if is_own else rate * self._sharing.shared_rate
            _fill([weights.grad for weights in group["params"]], gradient if is_own else clipped)
        self.optimiser.step()

    def _copy_of(self, connection: Connection) -> int:
        return self._workers[connection][0] % self._sharing.copies

    def _send_weights(self, connection: Connection) -> None:
        weights = self.modules[self._copy_of(connection)].parameters()
        connection.send(parameters_to_vector(weights).detach().numpy())

    def _start_workers(self) -> None:
        # Forked from a server that has imported torch once, workers start fast and share its pages.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "torch._dynamo"])
        for number in range(len(self._workers), self._sharing.workers):
            ours, theirs = context.Pipe()
            arguments = self._scenarios, self._recipe, int(torch.randint(2**31, ())), theirs
            process = context.Process(target=_work, args=arguments, daemon=True)
            process.start()
            theirs.close()
            self._workers[ours] = number, process

    def close(self) -> None:
        for connection, (_, process) in self._workers.items():
            process.kill()
            process.join()
            connection.close()
