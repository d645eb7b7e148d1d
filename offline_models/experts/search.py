"""Experts that know the next few segments' true link, and label states for imitation.

Each gives, for every player of a simulator, the first rung of the best sequence that it finds.
It counts on only `rate_share` of the link's rate.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from offline_models.experts.alternating import alternating_expert
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.stream import Ints
from offline_models.simulation.simulator import Simulator, transfer

_PATHS_PER_RUNG = 3


def search(
    simulator: Simulator, horizon: int, rate_share: float, paths_per_rung: int | None
) -> Ints:
    """All players at once. With `paths_per_rung` None it tries every sequence."""
    streams, state = simulator.streams, simulator.state
    players, rung_count = streams.exists.shape
    rows = streams.players[:, None]
    timing = (
        simulator.first_byte_s[:, None],
        streams.segment_s[:, None],
        streams.buffer_target_s[:, None],
    )
    weights = streams.stall_weight[:, None], streams.switch_weight[:, None]
    clock_s, buffer_s = simulator.clock_s[:, None], state.buffer_s[:, None]
    last, qoe = state.last_rung[:, None], np.zeros((players, 1))
    first = None
    ahead = simulator.sizes_ahead_mbit(horizon) / rate_share
    for step in range(ahead.shape[1]):
        paths = qoe.shape[1]
        parent, rung = np.tile(np.arange(paths), rung_count), np.arange(rung_count).repeat(paths)
        moved = transfer(
            simulator.links, clock_s[:, parent], buffer_s[:, parent], ahead[:, step, rung], timing
        )
        earned = segment_qoe(
            simulator.utilities[:, simulator.next_segment + step, rung],
            simulator.utilities[rows, max(simulator.next_segment + step - 1, 0), last[:, parent]],
            moved.stall_s,
            *weights,
        )
        in_video = simulator.next_segment + step < simulator.video_segments[:, None]
        qoe = np.where(state.allowed[:, rung], qoe[:, parent] + earned * in_video, -np.inf)
        clock_s, buffer_s = moved.end_s + moved.idle_s, moved.buffer_s
        last = np.broadcast_to(rung, qoe.shape)
        first = last if first is None else first[:, parent]
        if paths_per_rung and paths > paths_per_rung and step + 1 < ahead.shape[1]:
            # Paths are kept by score plus buffer, which is priced from nothing to a stall's cost.
            prices = np.linspace(0, 1, paths_per_rung) ** 2 * weights[0]
            promise = qoe[..., None] + buffer_s[..., None] * prices[:, None]
            best = promise.reshape(players, rung_count, paths, -1).argmax(axis=2)
            keep = (best + np.arange(rung_count)[:, None] * paths).reshape(players, -1)
            qoe, clock_s, buffer_s = qoe[rows, keep], clock_s[rows, keep], buffer_s[rows, keep]
            last, first = last[rows, keep], first[rows, keep]
    assert first is not None
    return first[streams.players, qoe.argmax(axis=1)]


EXPERTS: dict[str, Callable[[Simulator, int, float], Ints]] = {
    "beam": partial(search, paths_per_rung=_PATHS_PER_RUNG),
    "exhaustive": partial(search, paths_per_rung=None),
    "alternating": alternating_expert,
}
