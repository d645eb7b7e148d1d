"""The future-knowing plan: a yardstick for policies, never one that serves.

A pruned search, so its score is achievable and the true optimum is at least as high.
"""

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.stream import Ints
from offline_models.simulation.episodes import Scores, play_and_score
from offline_models.simulation.links import Links
from offline_models.simulation.simulator import Simulator, transfer

_PATHS_PER_RUNG = 200


def play_plan(simulator: Simulator) -> Scores:
    """Play the best rungs found, in a simulator that has not yet stepped."""
    simulator.judge = None  # it knows how each download will end
    players = range(len(simulator.streams))
    rungs = np.stack([_plan_one(simulator, simulator.links.of(p), p) for p in players], axis=1)
    return play_and_score(simulator, lambda _: rungs[simulator.next_segment])


def _plan_one(simulator: Simulator, links: Links, player: int) -> Ints:
    streams = simulator.streams
    stream = streams.streams[player]
    clock_s, buffer_s, qoe = simulator.clock_s[[player]], np.zeros(1), np.zeros(1)
    last_rung = simulator.streams.startup_rung[[player]]
    choices: list[tuple[Ints, Ints]] = []
    for segment in range(simulator.segments):
        options = np.arange(len(stream.ladder)) if segment else last_rung
        rung, parent = np.repeat(options, len(qoe)), np.tile(np.arange(len(qoe)), len(options))
        size_mbit = simulator.sizes_mbit[player, segment, rung]
        length_s = simulator.lengths_s[player, segment]
        timing = stream.first_byte_s, length_s, streams.buffer_target_s[player]
        moved = transfer(
            links, clock_s[None, parent], buffer_s[None, parent], size_mbit[None], timing
        )
        qoe = qoe[parent] + segment_qoe(
            stream.utilities_at(segment)[rung],
            stream.utilities_at(max(segment - 1, 0))[last_rung[parent]],
            moved.stall_s[0],
            stream.stall_weight,
            stream.qoe.switch_weight,
            length_s / streams.segment_s[player],
        )
        clock_s, buffer_s = (moved.end_s + moved.idle_s)[0], moved.buffer_s[0]
        keep = np.concatenate(
            [
                _promising(np.flatnonzero(rung == option), clock_s, buffer_s, qoe)
                for option in options
            ]
        )
        clock_s, buffer_s, qoe, last_rung = clock_s[keep], buffer_s[keep], qoe[keep], rung[keep]
        choices.append((last_rung, parent[keep]))

    path, rungs = int(qoe.argmax()), []
    for rung, parent in reversed(choices):
        rungs.append(rung[path])
        path = parent[path]
    return np.array(rungs[::-1])


def _promising(paths: Ints, clock_s: Floats, buffer_s: Floats, qoe: Floats) -> Ints:
    """Paths that no earlier path outscores, and those that no better-buffered one does."""
    fronts = []
    for cost_s in (clock_s, -buffer_s):
        ranked = paths[np.lexsort((-qoe[paths], cost_s[paths]))]
        best_so_far = np.maximum.accumulate(qoe[ranked])
        front = ranked[np.diff(best_so_far, prepend=-np.inf) > 1e-9]
        count = min(len(front), _PATHS_PER_RUNG)
        fronts.append(front[np.linspace(0, len(front) - 1, count).round().astype(int)])
    return np.union1d(*fronts)
