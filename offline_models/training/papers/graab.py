"""GRAAB: worker processes that share their gradients among several global copies.

This process holds the copies and takes one gradient from each worker in turn. That stands for the
paper's locks, leaves none for a dying worker to keep, and makes a seed repeat.
"""

import copy
import multiprocessing
import signal
from collections.abc import Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from offline_models.networks.actor_critic import Backbone
from offline_models.training.ppo import Ea3cLearner
from offline_models.training.recipe import Progress, Recipe, between
from offline_models.training.scenarios import Scenario

_SHARED_GRADIENT_LIMIT = 1.0  # the paper's equation 6
_SILENCE_LIMIT_S = 300.0


class WorkerError(OSError):
    pass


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
    learner = Ea3cLearner(scenarios, recipe)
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
        # All start alike, or one's gradient would mean nothing to another.
        others = (copy.deepcopy(self.network) for _ in range(recipe.sharing.copies - 1))
        self.modules = nn.ModuleList([self.network, *others])
        groups = [{"params": list(each.parameters())} for each in self.modules]
        self.optimiser = torch.optim.Adam(groups, fused=True)
        for weights in self.modules.parameters():
            weights.grad = torch.zeros_like(weights)
        self._workers: dict[Connection, tuple[int, BaseProcess]] = {}

    def iterate(self, progress: Progress, rng: np.random.Generator) -> int:
        """Each worker plays one batch of episodes, and sends a gradient for each minibatch."""
        self._start_workers()
        rate, samples = between(self._recipe.learning_rate, progress.share_done), 0
        busy = list(self._workers)
        connection = busy[0]
        try:
            for connection, own_rng in zip(busy, rng.spawn(len(busy)), strict=True):
                connection.send((progress, own_rng))
                self._send_weights(connection)
            while busy:
                for connection in list(busy):
                    if not connection.poll(_SILENCE_LIMIT_S):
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
