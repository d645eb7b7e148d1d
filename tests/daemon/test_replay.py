from dataclasses import replace

import numpy as np
import pytest
from support import query

from agent.replay import run_replay
from agent.settings import load_settings
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.playback.ladder import Ladder
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.stream import Stream

STREAM = Stream(Ladder([1000, 2500, 5000, 8000, 16000, 40000]), buffer_target_s=18)


def replay(state_dir, trace, stream=STREAM, fields=LINK_FIELDS, **tuning):
    flags = {f"tuning.{name}": value for name, value in tuning.items()}
    return run_replay(trace, stream, fields, load_settings(None, {"state_dir": state_dir, **flags}))


@pytest.mark.parametrize("fields", [(), LINK_FIELDS], ids=["bare", "link"])
def test_the_daemon_decides_exactly_as_the_simulator_does(tmp_path, fields):
    spread = np.random.default_rng(0).uniform(0.7, 1.3, (48, 6))
    stream = replace(STREAM, sizes_bytes=(STREAM.ladder.bitrates_mbps * 5e5 * spread).round())
    result = replay(tmp_path, cellular_trace(3, 1000, fade_every_s=70), stream, fields, mode="off")
    assert len(result.video_starts_s) > 3 and result.served.switches.min() > 0
    assert result.served.qoe_mean == pytest.approx(result.offline.qoe_mean, abs=1e-9)
    assert query(tmp_path, "SELECT sum(qoe) FROM outcomes")[0][0] == pytest.approx(
        result.served.qoe_sum.sum()
    )


def test_a_seed_repeats_and_a_later_change_to_the_trace_alters_no_earlier_decision(tmp_path):
    trace = cellular_trace(0, 420, fade_every_s=50)
    changed = replace(trace, rate_mbps=np.where(np.arange(420) < 300, trace.rate_mbps, 1.0))
    logs = []
    for name, over, seed in (("first", trace, 0), ("changed", changed, 0), ("seed", trace, 1)):
        timeline = replay(tmp_path / name, over, switch_stage=20, seed=seed, cpu_budget=1).timeline
        early = np.searchsorted(timeline.time_s, 300)
        assert sum(timeline.tuned[:early]) > 40
        logs.append(
            query(tmp_path / name, f"SELECT rung, model_id, scores FROM decisions LIMIT {early}")
        )
    assert logs[0] == logs[1] != logs[2]
