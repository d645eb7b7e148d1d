import numpy as np
import pytest
from support import Rig, download

from agent.client import LinkSample
from agent.tuning import gate, learner
from agent.tuning.history import History, build_history, read_outcomes
from agent.tuning.jobs import Job
from agent.tuning.rounds import run_round
from modem_bridge.traces import join_traces
from offline_models.card import find_model


def history_of(rig, network="unknown"):
    return build_history(read_outcomes(rig.state_dir / "store.sqlite", network, 0, np.inf))


def test_idle_time_junk_and_first_byte_time_are_not_read_as_capacity(tmp_path):
    with Rig(tmp_path) as rig:
        playback = rig.open()
        for index in range(30):
            rig.now_s += 3600 if index == 15 else 4
            playback.decide(download("mid", download_s=1.3, first_byte_s=0.3), buffer_s=20)
            playback.decide(download("mid", download_s=0.02, from_cache=True), buffer_s=20)
    history = history_of(rig)
    trace = join_traces(list(history.blocks.values()))
    assert trace.rate_mbps == pytest.approx(8 / 0.95)
    assert trace.duration_s == pytest.approx(28 * 4 + 2)  # the hour's break is cut out
    assert history.streams[0].first_byte_s == pytest.approx(0.3)


def test_the_counter_and_the_radio_shape_the_history_within_a_download(tmp_path):
    with Rig(tmp_path) as rig:
        counter = [
            LinkSample(ended_ago_s=tick / 10, period_s=0.1, receive_rate_mbps=2 if tick < 10 else 6)
            for tick in range(20)
        ]
        rig.client.push_link_samples([*counter, LinkSample(period_s=1, mcs=7)])
        rig.open().decide(download("mid", rate_mbps=4), buffer_s=4)
    (trace,) = history_of(rig).blocks.values()
    assert trace.rate_mbps * 0.95 == pytest.approx([6, 6, 2, 2])
    np.testing.assert_equal(trace.link["mcs"], [np.nan, np.nan, np.nan, 7])


def test_the_gate_and_the_learner_never_share_a_block_and_keep_to_the_window(tmp_path, monkeypatch):
    with Rig(tmp_path, tuning__window_s=720) as rig:
        rig.watch(300)
    used, sampler = {}, History.sampler

    def spy(history, blocks, rate_jitter):
        used["training" if rate_jitter else "judging"] = set(blocks)
        return sampler(history, blocks, rate_jitter)

    monkeypatch.setattr(History, "sampler", spy)
    settings = rig.daemon.tuning.settings.model_copy(update={"mode": "otpv"})
    places = {
        "store": tmp_path / "store.sqlite",
        "backbone": find_model("ea3c"),
        "folder": tmp_path,
    }
    job = Job(settings=settings, **places, network="unknown", history_to_s=1190, iterations=1)
    assert run_round(job, lambda: None).candidate.blocks == len(used["judging"]) >= gate.MIN_BLOCKS
    assert not used["training"] & used["judging"]
    assert min(used["training"]) == (1190 - 720) // 60

    # A torn candidate costs its training so far, and nothing else.
    (tmp_path / learner.CANDIDATE_FILE).write_bytes(b"torn")
    assert run_round(job, lambda: None).candidate
