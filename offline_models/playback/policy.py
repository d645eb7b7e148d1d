"""The interface that rules and learned models share."""

from itertools import compress, count
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Bools, Ints


class Policy(Protocol):
    def choose(self, state: PlayerState) -> Ints:
        """One allowed rung per player; for a live stream, an action.

        Called only after at least one download has been recorded. Must not change `state` or
        keep anything between calls, so that one object can serve many sessions.
        """


def best_allowed(scores: NDArray[np.floating], allowed: Bools) -> Ints:
    """The highest-scoring allowed rung; ties go up."""
    from_top = np.where(allowed, scores, -np.inf)[:, ::-1].argmax(axis=1)
    rung: Ints = allowed.shape[1] - 1 - from_top
    return rung


def best_allowed_of_one(scores: NDArray[np.floating], allowed: Bools) -> int:
    """`best_allowed` for the daemon's one player and finite scores, at a quarter of the cost."""
    (own,) = scores.tolist()
    return max(compress(zip(own, count()), allowed.tolist()[0]))[1]


def at_most(rung: Ints, allowed: Bools) -> Ints:
    """The highest allowed rung not above `rung`, or else the lowest allowed one."""
    rungs = np.arange(allowed.shape[1], dtype=float)
    return best_allowed(np.where(rungs <= rung[:, None], rungs, -rungs), allowed)
