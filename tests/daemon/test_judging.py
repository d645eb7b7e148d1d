from collections import Counter

import numpy as np
import pytest

from agent.tuning import gate
from agent.tuning.history import History
from agent.tuning.stream_kinds import StreamKind
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.playback.ladder import Ladder
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy

STREAM = Stream(Ladder([1000, 2500, 5000, 8000, 16000]), buffer_target_s=18)


class Always:
    def __init__(self, rung):
        self._rung = rung

    def choose(self, state):
        return np.full(len(state.buffer_s), self._rung)


def replayed(traces, *policies):
    history = History(dict(enumerate(traces)), [], [STREAM], (), [StreamKind(None, Counter(any=1))])
    return gate.replay_blocks(history, list(history.blocks), policies)


def test_every_policy_pays_for_an_outage_in_the_minute_in_which_it_ended():
    calm, dead = stepped_trace((60, 12)), stepped_trace((40, 0.002), (20, 12))
    low, high = replayed([calm, calm, dead, calm], Always(0), Always(3))
    assert low[2] < low[1] - 10 and high[2] < high[1] - 10
    assert high[1] - low[1] == pytest.approx(high[0] - low[0], abs=0.5)


@pytest.mark.parametrize(("rung", "stalls"), [(0, False), (4, True)])
def test_the_gate_tells_a_better_policy_from_an_equal_and_a_worse_one(rung, stalls):
    link = cellular_trace(0, 600)
    minutes = [link.cut(start_s, start_s + 60) for start_s in range(0, 600, 60)]
    if stalls:
        minutes = [stepped_trace((60, minute.mean_mbps / 4)) for minute in minutes]
    good, same, bad = replayed(minutes, load_policy("ea3c"), load_policy("ea3c"), Always(rung))
    assert gate.passes(good, bad, bad, looks=1)
    assert not gate.passes(same, good, good, looks=1)
    assert not gate.passes(bad, good, good, looks=1)
