from dataclasses import replace

import numpy as np
import pytest
from support import in_process, query

from agent.replay import run_replay
from agent.replay.paired import Tenure, measure_paired
from agent.settings import load_settings
from agent.tuning import schedule
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.playback.ladder import Ladder
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.stream import Stream

STREAM = Stream(Ladder([1000, 2500, 5000, 8000, 16000, 40000]), buffer_target_s=18)


def replay(state_dir, trace, stream=STREAM, fields=LINK_FIELDS, **tuning):
    flags = {f"tuning.{name}": value for name, value in tuning.items()}
    settings = load_settings(None, {"state_dir": state_dir, **flags})
    return run_replay(trace, stream, fields, settings, make_runner=in_process)


@pytest.mark.slow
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


def test_with_rescue_the_daemon_gives_up_what_the_simulator_does_and_logs_it(tmp_path):
    stream = replace(STREAM, rescue=True, playback_rate=1.25, durations_s=np.array([3.0, 5, 4]))
    result = replay(tmp_path, cellular_trace(3, 500, fade_every_s=50), stream, (), mode="off")
    assert result.served.abandoned.sum() >= len(result.timeline.rescues) >= 2
    assert result.served.abandoned.tolist() == result.offline.abandoned.tolist()
    assert result.served.qoe_mean == pytest.approx(result.offline.qoe_mean, abs=1e-3)
    assert query(tmp_path, "SELECT count(*) FROM abandoned WHERE history_s > 0") == [
        (result.served.abandoned.sum(),)
    ]


class Fixed:
    def __init__(self, rung):
        self.rung = rung

    def choose(self, state):
        return np.full(len(state.buffer_s), self.rung)


def test_each_start_is_played_by_the_policy_that_served_then():
    low, high, trace = Fixed(0), Fixed(3), stepped_trace((2192, 500))
    paired = measure_paired(
        trace, STREAM, (), [Tenure(0, low), Tenure(500, high), Tenure(1500, low)]
    )
    is_high = (paired.starts_s >= 500) & (paired.starts_s < 1500)
    assert len(paired.starts_s) == 256 and paired.starts_s[-1] == 2000
    # 8 Mbit/s against 1, and one switch from a first segment on the top rung in 47.
    assert paired.gains == pytest.approx(is_high * (7 + 7 / 47))
    assert 0 < paired.margin < paired.gains.mean() * 1.5
    assert measure_paired(stepped_trace((400, 9)), STREAM, (), [Tenure(0, low)]).margin is None


@pytest.mark.slow
def test_a_seed_repeats_and_a_later_change_to_the_trace_alters_no_earlier_decision(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(schedule, "_MAX_ITERATIONS", 1)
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
