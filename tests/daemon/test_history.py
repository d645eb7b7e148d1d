from dataclasses import replace

import numpy as np
import pytest
from support import Rig, download, in_process

from agent.client import AbandonedDownload, LinkSample
from agent.settings import TuningSettings
from agent.store.queries import read_downloads, read_played_streams
from agent.tuning import learner, practice, rare, schedule
from agent.tuning.history import History, build_history, read_outcomes
from agent.tuning.jobs import Job
from agent.tuning.rounds import run_round
from benchmarks import lives
from modem_bridge.traces import join_traces
from modem_bridge.traces.synthetic import stepped_trace
from offline_models.card import find_model


def history_of(rig, network="unknown"):
    return build_history(read_downloads(rig.state_dir / "store.sqlite", network, 0, np.inf))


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


def test_a_given_up_download_and_the_wait_behind_its_queue_are_part_of_the_history(tmp_path):
    with Rig(tmp_path) as rig:
        playback = rig.open(can_abandon=True)
        rig.watch(5, playback, rate_mbps=8)
        rig.now_s += 3 + 21
        given_up = AbandonedDownload(
            rung_id="uhd", received_bytes=375_000, elapsed_s=3, first_byte_s=0, ended_ago_s=21
        )
        replacement = download("low", download_s=21, first_byte_s=20)
        playback.decide(replacement, buffer_s=4, abandoned=[given_up])
    history = history_of(rig)
    trace = history.trace(history.blocks)
    # After the last good download: 3 s at 1 Mbit/s, 20 s for the queue's 4 Mbit, and the segment.
    assert trace.period_s[-9:] == pytest.approx([0.5] * 6 + [20, 0.5, 0.5])
    assert trace.rate_mbps[-9:] == pytest.approx([1 / 0.95] * 6 + [4 / 20] + [2 / 0.95] * 2)
    assert all(stream.rescue for stream in history.streams)


def test_speeds_and_segment_lengths_are_replayed_as_they_were_played(tmp_path):
    with Rig(tmp_path) as rig:
        playback = rig.open()
        for index in range(40):
            rig.now_s += 4
            length_s = (2, 6)[index % 2]
            report = download("mid", size_bytes=250_000 * length_s, duration_s=length_s)
            playback.decide(report, buffer_s=20, playback_rate=1 if index < 30 else 2)
    streams = history_of(rig).streams
    assert [stream.playback_rate for stream in streams] == [1, 1, 1, 2]
    assert streams[0].durations_s[:3].tolist() == [2, 6, 2]
    assert streams[0].sizes_bytes[:2, 0] == pytest.approx([125_000, 375_000])  # 500 kbit/s


@pytest.mark.slow
def test_a_column_is_judged_only_on_what_came_after_it_and_trains_within_the_window(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(schedule, "_MAX_ITERATIONS", 1)
    used, jobs, scenarios = [], [], History.scenarios

    def note_job(job, heartbeat):
        jobs.append(job)
        return run_round(job, heartbeat)

    def spy(history, blocks, rate_jitter):
        used.append(("trained" if jobs[-1].iterations else "judged", list(blocks)))
        return scenarios(history, blocks, rate_jitter)

    monkeypatch.setattr(History, "scenarios", spy)
    monkeypatch.setattr(lives, "run_round", note_job)
    monkeypatch.setattr(schedule, "_GAP_OF_NO_EFFORT", -1)
    with Rig(tmp_path, in_process, tuning__mode="otpv", tuning__window_s=300) as rig:
        rig.watch(150)
    trained_to, judged = -1, []
    for use, blocks in used:
        if use == "judged":
            assert min(blocks) > trained_to
            judged += blocks
        else:
            assert len(blocks) <= 5
            trained_to = max(blocks)
    assert judged == list(range(1, len(judged) + 1))  # each block is evidence, and only once
    assert len(judged) >= 6 and trained_to >= 6


def job_on(folder, history_to_s, **fields):
    return Job(
        settings=TuningSettings(window_s=300),
        store=folder / "store.sqlite",
        backbone=find_model("ea3c"),
        folder=folder,
        network="unknown",
        history_to_s=history_to_s,
        iterations=1,
        **fields,
    )


def test_a_torn_checkpoint_costs_its_training_so_far_and_nothing_else(tmp_path):
    with Rig(tmp_path) as rig:
        rig.watch(20)
    (tmp_path / learner.CANDIDATE_FILE).write_bytes(b"torn")
    assert run_round(job_on(tmp_path, 80), lambda: None).trained


@pytest.mark.slow
def test_an_outage_is_still_practised_after_it_has_left_the_window(tmp_path, monkeypatch):
    with Rig(tmp_path) as rig:
        playback = rig.open()
        rig.watch(35, playback)
        rig.now_s += 36
        rig.watch(1, playback, rate_mbps=0.2)
        rig.watch(150, playback)
    kept = run_round(job_on(tmp_path, 290), lambda: None).rare_blocks
    assert list(kept) == [3] and kept[3] > 30  # where the stuck segment would have ended

    slowest_mbps, sampler = [], practice.DeviceSampler

    def spy(scenarios):
        real = [trace for each in scenarios for trace in each.traces if not trace.synthetic]
        slowest_mbps.append(min(trace.rate_mbps.min() for trace in real))
        return sampler(scenarios)

    monkeypatch.setattr(practice, "DeviceSampler", spy)
    assert run_round(job_on(tmp_path, 770), lambda: None).rare_blocks == {}
    assert run_round(job_on(tmp_path, 770, rare_blocks=kept), lambda: None).rare_blocks == kept
    assert np.array(slowest_mbps) * 0.95 == pytest.approx([3, 0.2])


def test_only_a_fixed_number_of_the_costliest_stretches_is_kept():
    calm, kept = stepped_trace((60, 10)), {}
    for outage_s in np.random.default_rng(0).permutation(np.arange(1, 31)).tolist():
        outage = stepped_trace((10, 10), (outage_s, 0), (50 - outage_s, 10))
        kept = rare.keep_costliest(kept, {3 * outage_s - 1: calm, 3 * outage_s: outage})
    assert sorted(kept) == [3 * outage_s for outage_s in range(31 - rare.MAX_KEPT, 31)]
    assert kept[90] == pytest.approx(30 + 4)
    assert rare.keep_costliest({}, {0: calm, 1: calm}) == {}


def test_made_up_collapses_keep_the_length_and_are_labelled_synthetic():
    calm = replace(stepped_trace(*[(1, 10)] * 900), synthetic=False)
    made = rare.with_collapses(calm, np.random.default_rng(0))
    assert (made.duration_s, made.synthetic) == (900, True)
    assert 0.01 < (made.rate_mbps < 3.1).mean() < 0.2 and made.rate_mbps.max() == 10


def test_history_is_replayed_under_every_kind_of_stream_that_the_device_has_played(tmp_path):
    with Rig(tmp_path) as rig:
        rig.watch(3, rig.open(buffer_target_s=10))
        rig.client.push_link_samples([LinkSample(period_s=1, network="wifi", sinr_db=9)])
        for segments in (100, 200, 300):  # three videos of one service
            rig.watch(10, rig.open(segments=segments))
        rig.open(buffer_target_s=90)  # never played
    store = tmp_path / "store.sqlite"
    history = build_history(read_outcomes(store, "wifi", 0, np.inf), read_played_streams(store))
    assert [each.buffer_target_s for each in history.descriptions] == [30, 10]
    assert {stream.segments for stream in history.streams_by_kind[0]} == {100, 200, 300}
    drawn = history.sampler(history.blocks, 0).sample(np.random.default_rng(0), 400).streams
    assert (drawn.buffer_target_s == 10).mean() == pytest.approx(1 / (1 + 10**0.5), abs=0.05)
