"""Live sessions through the real daemon."""

from dataclasses import replace

import grpc
import numpy as np
import pytest
from support import LADDER_KBPS, Rig, query

from agent.client import Download, messages
from agent.trial.verify import verify_decisions
from agent.tuning import schedule
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.live.simulator import LiveSimulator
from offline_models.live.stream import served_stream
from offline_models.live.video import synthetic_video
from offline_models.playback.ladder import Ladder
from offline_models.playback.link_summary import field_mask
from offline_models.playback.stream import Stream
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.simulation.links import Links, TraceBank

RUNG_IDS = sorted(LADDER_KBPS, key=LADDER_KBPS.get)


def watch(rig, trace, segments, *, chunked=False, tells_wait=True, flags_chunked=True):
    """A simulated player that follows the replies. Returns them, and its steps."""
    video = synthetic_video(np.random.default_rng(1), np.ones(segments), 10)
    stream = served_stream(Stream(Ladder(LADDER_KBPS.values()), 2), chunked=chunked, video=video)
    stream = replace(stream, levels=served_stream(stream, chunked=chunked and flags_chunked).levels)
    links = Links(TraceBank([trace]), np.zeros(1, int), field_mask(())[None])
    player = LiveSimulator([stream], links, np.zeros(1))
    playback = rig.open(live=True, segment_s=2, chunked=chunked and flags_chunked)
    state, began_s, report, replies, steps = player.state, rig.now_s, {}, [], []
    for _ in range(segments):
        replies.append(reply := playback.decide(**report))
        level = [level.target_s for level in stream.levels].index(reply.target_buffer_s)
        asked_s = player.clock_s[0]
        steps.append(step := player.step(np.array([RUNG_IDS.index(reply.rung_id) * 2 + level])))
        busy_s = state.download_history_s[0, -1]
        whole_s = max(step.end_s[0] - asked_s, busy_s) if chunked else busy_s
        download = Download(
            rung_id=reply.rung_id,
            size_bytes=round(state.throughput_history_mbps[0, -1] * busy_s * 1e6 / 8),
            download_s=whole_s,
            first_byte_s=stream.first_byte_s,
            encoder_wait_s=whole_s - busy_s if chunked and tells_wait else None,
        )
        report = {
            "last_download": download,
            "buffer_s": state.buffer_s[0],
            "latency_s": state.latency_s[0],
            "stall_s": step.stall_s[0],
        }
        rig.now_s = began_s + step.end_s[0]
        rig.daemon.tuning.tick(rig.now_s)
    return replies, steps


@pytest.mark.slow
@pytest.mark.parametrize(
    "reporting",
    [
        {},
        {"chunked": True},
        {"chunked": True, "tells_wait": False},
        {"chunked": True, "tells_wait": False, "flags_chunked": False},
    ],
)
def test_waiting_for_the_encoder_is_not_read_as_a_slow_link(rig, reporting):
    replies, steps = watch(rig, stepped_trace((999, 30)), 70, **reporting)
    assert {reply.rung_id for reply in replies[-10:]} == {"uhd"}
    assert sum(step.stall_s[0] for step in steps[2:]) < 0.5
    assert steps[-1].latency_s[0] < 6


def test_a_link_that_is_truly_slow_is_still_seen_without_a_reported_wait(rig):
    trace = stepped_trace((40, 30), (999, 1.4))
    replies, _ = watch(rig, trace, 70, chunked=True, tells_wait=False)
    assert np.median([reply.bitrate_kbps for reply in replies[-30:]]) <= 1000


def test_whole_segments_are_measured_even_if_latency_is_counted_to_the_newest_one(rig):
    playback = rig.open(live=True, segment_s=2)
    for number, rung_id in enumerate(["sd", "mid", "mid", "hd", "mid"] * 2, start=1):
        size_bytes = LADDER_KBPS[rung_id] * 250
        download = Download(rung_id=rung_id, size_bytes=size_bytes, download_s=size_bytes * 8 / 3e6)
        rig.now_s += 2
        reply = playback.decide(download, buffer_s=4, latency_s=4)
        assert reply.stage == number and "3 Mbit/s measured" in reply.reason


def test_a_wait_that_fills_the_download_measures_nothing(rig):
    download = Download(rung_id="sd", size_bytes=250_000, download_s=2, encoder_wait_s=2)
    reply = rig.open(live=True, segment_s=2).decide(download, buffer_s=2)
    assert reply.stage == 0 and "1.3 Mbit/s measured" in reply.reason


def test_a_viewer_far_behind_the_edge_does_not_swamp_the_score(rig):
    playback = rig.open(live=True, segment_s=2)
    for latency_s in (4, 16, 3600):
        download = Download(rung_id="sd", size_bytes=250_000, download_s=0.3)
        playback.decide(download, buffer_s=4, latency_s=latency_s)
    rig.daemon.controller._store.flush()
    scores = [qoe for (qoe,) in query(rig.state_dir, "SELECT qoe FROM outcomes")]
    assert scores[1:] == pytest.approx([1 - 0.185 * 7.5 * 8] * 2)


def test_a_request_that_the_server_held_is_no_slow_link(rig):
    playback = rig.open(live=True, segment_s=2)
    for _ in range(12):
        rig.now_s += 2
        held = Download(rung_id="hd", size_bytes=10**6, download_s=1.9, first_byte_s=1.7)
        reply = playback.decide(held, buffer_s=4, latency_s=4.3)
    assert reply.bitrate_kbps >= 4000


@pytest.mark.parametrize(("buffer_s", "rate"), [(2.1, 0.95), (12, 1.05)])
def test_the_playback_rate_leads_to_the_target_buffer(rig, buffer_s, rate):
    download = Download(rung_id="sd", size_bytes=250_000, download_s=0.3)
    reply = rig.open(live=True, segment_s=2).decide(download, buffer_s=buffer_s)
    assert reply.playback_rate == pytest.approx(rate) and reply.target_buffer_s in (3, 5)
    assert reply.policy == messages.POLICY_KIND_OFFLINE
    assert not rig.open().decide(download, buffer_s=buffer_s).HasField("playback_rate")


def test_when_the_live_model_fails_a_rule_answers_in_full(rig, monkeypatch):
    monkeypatch.setattr(OnnxPolicy, "scores", lambda *_: 1 / 0)
    replies, _ = watch(rig, stepped_trace((999, 3)), 4)
    assert (replies[-1].policy, replies[-1].rung_id) == (messages.POLICY_KIND_RULE, "mid")
    assert replies[-1].target_buffer_s == 5 and rig.client.status().fallbacks == 3


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"latency_s": float("nan")}, "latency_s"),
        (
            {"last_download": Download(rung_id="sd", download_s=1, encoder_wait_s=2)},
            "encoder_wait_s",
        ),
    ],
)
def test_a_bad_live_report_names_its_field(rig, fields, name):
    with pytest.raises(grpc.RpcError, match=name):
        rig.open(live=True).decide(**fields)


@pytest.mark.slow
def test_live_streams_get_their_own_column_through_the_gate_and_their_log_can_be_redone(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(schedule, "_MAX_ITERATIONS", 1)
    flags = {"tuning__mode": "otpv", "tuning__switch_stage": 30, "tuning__cpu_budget": 1}
    with Rig(tmp_path, **flags) as rig:
        replies, _ = watch(rig, cellular_trace(3, 800, fade_every_s=90), 380)
        assert rig.watch(3)[-1].policy == messages.POLICY_KIND_OFFLINE
        profiles = rig.daemon.tuning.state.profiles
        assert rig.client.status().tuner.failures == 0
    tuned = [reply.stage for reply in replies if reply.policy == messages.POLICY_KIND_TUNED]
    assert min(tuned) == 30
    assert profiles["unknown-live"].candidate.blocks >= 3 and profiles["unknown"].stage == 3
    assert verify_decisions(tmp_path / "store.sqlite") == {
        "same": 379 + 3,
        "different": 0,
        "model_missing": 0,
    }
    logged = query(tmp_path, "SELECT target_buffer_s, playback_rate FROM decisions LIMIT 380")
    assert logged == [(reply.target_buffer_s, reply.playback_rate) for reply in replies]
