"""Per-rung quality, in the simulator and through the protocol."""

import grpc
import numpy as np
import pytest
from support import LADDER_KBPS, download, query

from agent.client import QoeWeights
from agent.replay import run_replay
from agent.settings import load_settings
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.evaluation import evaluate
from offline_models.playback.ladder import Ladder
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import RULES

VMAF = {"low": 40, "sd": 60, "mid": 75, "hd": 88, "uhd": 95}
QUALITY = QoeWeights(preset="quality")


def test_each_segment_is_scored_by_its_own_quality():
    quality = np.array([[10.0, 50], [20, 70], [30, 60]])
    stream = Stream(Ladder([300, 600]), segments=3, qoe=Qoe("quality", 9, 0.5), quality=quality)
    for policy in (RULES["rate"], "plan"):
        scores = evaluate(policy, [stepped_trace((99, 50))], stream)
        assert scores.qoe_sum[0] == 70 - 0.5 * 20 + 60 - 0.5 * 10


def test_the_daemon_decides_and_scores_as_the_simulator_does(tmp_path):
    mbps = np.array([2, 5, 10, 20, 30])
    quality = 100 * mbps / (mbps + np.random.default_rng(0).uniform(2, 9, (48, 1)))
    stream = Stream(Ladder(mbps * 1000), buffer_target_s=20, qoe=Qoe("quality"), quality=quality)
    settings = load_settings(None, {"state_dir": tmp_path, "tuning.mode": "off"})
    replay = run_replay(cellular_trace(1, 200), stream, (), settings)
    assert replay.served.qoe_sum == pytest.approx(replay.offline.qoe_sum)
    assert query(tmp_path, "SELECT sum(qoe) FROM outcomes")[0] == pytest.approx(
        replay.served.qoe_sum
    )


def test_bits_are_saved_where_they_buy_no_quality(rig):
    def settled_kbps(quality):
        playback, rung_id = rig.open(qoe=QUALITY, quality=VMAF), "sd"
        for rate_mbps in [4.2, 5.5, 4.6] * 4:
            rig.now_s += 4
            reply = playback.decide(download(rung_id, rate_mbps), buffer_s=14, next_quality=quality)
            rung_id = reply.rung_id
        return LADDER_KBPS[rung_id]

    easy = {"low": 80, "sd": 94, "mid": 94.5, "hd": 94.8, "uhd": 95}
    hard = {"low": 10, "sd": 20, "mid": 40, "hd": 80, "uhd": 95}
    assert settled_kbps(easy) < settled_kbps(hard)


def test_a_ladder_whose_qualities_barely_differ_is_served(rig):
    quality = {rung_id: 1e-170 * value for rung_id, value in VMAF.items()}
    assert rig.watch(2, rig.open(qoe=QUALITY, quality=quality))[-1].rung_id
    assert rig.client.status().fallbacks == 0


@pytest.mark.parametrize("quality", [None, {**VMAF, "hd": float("inf")}])
def test_the_preset_needs_a_finite_quality_for_every_rung(rig, quality):
    with pytest.raises(grpc.RpcError, match=r"ladder\.quality"):
        rig.open(qoe=QUALITY, quality=quality)
