"""ABABR's expert: choose rungs for fixed throughputs, re-measure the throughputs, and repeat."""

import importlib.util

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.trace import Floats
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.stream import Ints, Stream
from offline_models.simulation.links import Links
from offline_models.simulation.simulator import Simulator, transfer

_MAX_ROUNDS = 8  # the alternation can cycle, so the best sequence met is the one that counts


def alternating_expert(simulator: Simulator, horizon: int, rate_share: float) -> Ints:
    if importlib.util.find_spec("scipy") is None:
        raise InputError(
            'imitation.expert: this one needs scipy; install Linkwise with its "research" extra'
        )
    ahead_mbit = simulator.sizes_ahead_mbit(horizon) / rate_share
    return np.array([_first_rung(simulator, *each) for each in enumerate(ahead_mbit)])


def _first_rung(simulator: Simulator, player: int, ahead_mbit: Floats) -> int:
    stream, links = simulator.streams.streams[player], simulator.links.of(player)
    left = stream.segments - simulator.next_segment
    sizes_mbit = ahead_mbit[:left, : len(stream.ladder)]
    last_rung, buffer_s = simulator.state.last_rung[player], simulator.state.buffer_s[player]
    rungs = (int(last_rung),) * len(sizes_mbit)
    tried: dict[tuple[int, ...], float] = {}
    while rungs not in tried and len(tried) < _MAX_ROUNDS:
        chosen_mbit = sizes_mbit[np.arange(len(rungs)), rungs]
        download_s, stall_s = _play(stream, links, simulator.clock_s[player], buffer_s, chosen_mbit)
        utility = stream.utilities[[last_rung, *rungs]]
        weights = stream.stall_weight, stream.qoe.switch_weight
        tried[rungs] = segment_qoe(utility[1:], utility[:-1], stall_s, *weights).sum()
        s_per_mbit = (download_s - stream.first_byte_s) / chosen_mbit
        expected_s = stream.first_byte_s + sizes_mbit * s_per_mbit[:, None]
        rungs = _best_for_fixed_times(stream, expected_s, buffer_s, utility[0])
    return max(tried, key=tried.__getitem__)[0]


def _play(
    stream: Stream, links: Links, clock_s: float, buffer_s: float, sizes_mbit: Floats
) -> tuple[Floats, Floats]:
    """Each segment's download time and stall."""
    timing = stream.first_byte_s, stream.segment_s, stream.buffer_target_s
    clock, buffer, steps = np.array([[clock_s]]), np.array([[buffer_s]]), []
    for size_mbit in sizes_mbit:
        moved = transfer(links, clock, buffer, np.array([[size_mbit]]), timing)
        clock, buffer = moved.end_s + moved.idle_s, moved.buffer_s
        steps.append((moved.download_s[0, 0], moved.stall_s[0, 0]))
    download_s, stall_s = np.array(steps).T
    return download_s, stall_s


def _best_for_fixed_times(
    stream: Stream, download_s: Floats, buffer_s: float, last_utility: float
) -> tuple[int, ...]:
    """The paper's problem 16, by HiGHS, over a flag per segment and rung, stalls and changes."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    count, rung_count = download_s.shape
    each, none = np.eye(count), np.zeros((count, count))
    so_far = np.tril(np.ones((count, count)))
    one_rung = np.kron(each, np.ones(rung_count))
    change = np.kron(each - np.eye(count, k=-1), stream.utilities)
    before = last_utility * each[0]
    arrived_s = buffer_s + stream.segment_s * np.arange(count)
    constraints = [
        LinearConstraint(np.hstack([one_rung, none, none]), 1, 1),
        # Stalls so far cover whatever the downloads so far took beyond the video in hand.
        LinearConstraint(
            np.hstack([so_far @ (one_rung * download_s.ravel()), -so_far, none]), ub=arrived_s
        ),
        LinearConstraint(np.hstack([change, none, -each]), ub=before),
        LinearConstraint(np.hstack([-change, none, -each]), ub=-before),
    ]
    penalties = np.repeat([stream.stall_weight, stream.qoe.switch_weight], count)
    costs = np.concatenate([-np.tile(stream.utilities, count), penalties])
    is_flag = np.arange(len(costs)) < download_s.size
    solution = milp(
        costs,
        integrality=is_flag,
        bounds=Bounds(0, np.where(is_flag, 1, np.inf)),
        constraints=constraints,
    )
    assert solution.x is not None  # stalls are unbounded, so a solution exists
    return tuple(solution.x[is_flag].reshape(count, rung_count).argmax(axis=1).tolist())
