"""The daemon, told what a simulated player saw, does just what the simulator does."""

from dataclasses import replace

import numpy as np
import pytest
from support import Rig, query

from agent.replay.player import Player
from agent.store.feature_blob import pack_features
from modem_bridge.sources.replay import ReplaySource
from modem_bridge.traces import Trace
from offline_models.playback.stream import Stream, Transport
from offline_models.rescue.rule import rule_of
from offline_models.simulation.episodes import simulate

RATES_MBPS = np.tile(np.repeat([9, 1.0, 7, 0.7], [22, 14, 25, 12]), 8)
TRACE = Trace("collapses", "", np.ones(len(RATES_MBPS)), RATES_MBPS)
WATCHED = Stream(segments=40, buffer_target_s=14, rescue=True, transport=Transport(queue_kb=150))


@pytest.mark.slow
@pytest.mark.parametrize(
    "stream",
    [
        WATCHED,
        replace(WATCHED, playback_rate=1.5, buffer_target_s=20, segments=60),
        replace(WATCHED, durations_s=np.array([2.0, 6.0, 4.0])),
    ],
    ids=["plain", "faster", "uneven"],
)
def test_states_choices_rescues_and_scores_are_equal(tmp_path, stream):
    with Rig(tmp_path) as rig:
        player, policy = Player(ReplaySource(TRACE, (), start_s=0.0), stream), rig.daemon.offline
        rig.daemon.controller.clock = lambda: player.now_s
        served = player.watch(simulate([TRACE], stream), rig.daemon, rig.client, "", lambda _: None)

    alone, states = simulate([TRACE], stream), []
    alone.judge = rule_of(policy)
    steps = [alone.step(alone.state.last_rung)]
    while not alone.done:
        states.append(pack_features(policy.features(alone.state)))
        steps.append(alone.step(policy.choose(alone.state)))

    assert sum(step.abandoned.item() for step in steps) >= 2
    assert np.array(served) == pytest.approx(np.array(steps), rel=1e-4, abs=1e-4)
    logged = query(tmp_path, "SELECT features FROM decisions WHERE features IS NOT NULL")
    logged_states, states = (b"".join(blobs) for blobs in ((blob for (blob,) in logged), states))
    assert np.frombuffer(logged_states, "<f4") == pytest.approx(
        np.frombuffer(states, "<f4"), abs=2e-3
    )
    logged_qoe = [qoe for (qoe,) in query(tmp_path, "SELECT qoe FROM outcomes")]
    assert logged_qoe[1:] == pytest.approx([step.qoe.item() for step in steps[1:]], abs=1e-3)
