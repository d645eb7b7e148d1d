"""The daemon's side of rescue, playback speed and uneven segments."""

import math

import grpc
import numpy as np
import pytest
from support import LADDER_KBPS, Rig, download, query

from agent.client import AbandonedDownload, LinkSample, messages
from agent.store.queries import read_downloads, read_outcomes

TOP_BYTES = LADDER_KBPS["uhd"] * 500


def at_the_top(rig, **fields):
    """A player that has just been told to fetch the top rung. Returns it, and that reply."""
    playback = rig.open(can_abandon=True, **fields)
    for _ in range(6):
        rig.now_s += 4
        reply = playback.decide(download("uhd", 20, first_byte_s=0.1), buffer_s=12)
    assert reply.rung_id == "uhd"
    return playback, reply


def crawl(playback, **fields):
    """3 s into the top rung at 1 Mbit/s, which would take 29 s more."""
    progress = {"received_bytes": 375_000, "elapsed_s": 3.1, "first_byte_s": 0.1, "buffer_s": 4}
    return playback.check("uhd", **progress | fields)


def given_up(rung_id="uhd", **fields):
    progress = {"received_bytes": 375_000, "elapsed_s": 3.1, "first_byte_s": 0.1}
    return AbandonedDownload(rung_id=rung_id, **progress | fields)


def rescue(rig, playback, wait_s):
    """A whole rescue at 1 Mbit/s, in which the new request waits that long for its first byte."""
    rung_id = crawl(playback).rung_id
    transfer_s = download(rung_id, 1).download_s
    arrived = download(rung_id, download_s=transfer_s + wait_s, first_byte_s=wait_s)
    rig.now_s += 3.1 + arrived.download_s
    return playback.decide(arrived, buffer_s=4, abandoned=[given_up()])


def test_a_healthy_download_costs_no_call_and_is_kept_if_asked(rig):
    playback, reply = at_the_top(rig)
    assert playback.rescue and download("uhd", 20).download_s < reply.check_after_s < 12
    kept = playback.check("uhd", received_bytes=TOP_BYTES // 2, elapsed_s=1, buffer_s=11)
    assert (kept.abandon, kept.rung_id, kept.check_after_s) == (False, "", 0.5)


def test_a_collapsed_download_is_given_up_for_a_lower_allowed_rung(rig):
    advice = crawl(at_the_top(rig)[0])
    assert advice.abandon and advice.bitrate_kbps == LADDER_KBPS[advice.rung_id] <= 1000
    assert "1 Mbit/s" in advice.reason
    capped = crawl(at_the_top(rig)[0], allowed_rung_ids=["mid", "uhd"])
    assert (capped.rung_id, capped.HasField("check_after_s")) == ("mid", False)


def test_the_link_samples_of_that_moment_show_a_collapse_that_the_mean_hides(rig):
    def check(*rates_mbps):
        playback, _ = at_the_top(rig)
        rig.client.push_link_samples(
            LinkSample(ended_ago_s=tick / 10, period_s=0.1, receive_rate_mbps=rate_mbps)
            for tick, rate_mbps in enumerate(reversed(rates_mbps))
        )
        return crawl(playback, received_bytes=2_000_000, elapsed_s=4.1, buffer_s=8)

    blind, seeing = check(), check(*[14.5] * 11, *[0.8] * 29)
    assert (blind.abandon, blind.link_data) == (False, messages.LINK_DATA_NONE)
    assert (seeing.abandon, list(seeing.link_fields)) == (True, ["receive_rate_mbps"])


def test_a_pause_keeps_a_slow_download_and_double_speed_halves_the_time_for_it(rig):
    paused = crawl(at_the_top(rig)[0], paused=True)
    assert (paused.abandon, paused.check_after_s) == (False, 0.5)
    slow = {"received_bytes": 1_000_000, "buffer_s": 6}
    assert not crawl(at_the_top(rig)[0], **slow).abandon
    assert crawl(at_the_top(rig)[0], **slow, playback_rate=2).abandon


@pytest.mark.parametrize(
    ("fields", "arm"),
    [
        ({}, {}),
        ({"can_abandon": True, "live": True}, {}),
        ({"can_abandon": True}, {"rescue": False}),
        ({"can_abandon": True}, {"policy": "player"}),
    ],
)
def test_some_sessions_are_never_watched(tmp_path, fields, arm):
    with Rig(tmp_path, trial={"name": "t", "arms": [{"name": "a", **arm}]}) as rig:
        playback = rig.open(**fields)
        replies = [*rig.watch(4, playback, rate_mbps=20), answer := crawl(playback)]
    assert not (playback.rescue or answer.abandon)
    assert not any(reply.HasField("check_after_s") for reply in replies)


def test_a_rule_is_watched_as_a_model_is(tmp_path):
    with Rig(tmp_path, trial={"name": "t", "arms": [{"name": "a", "policy": "rate"}]}) as rig:
        assert crawl(at_the_top(rig)[0]).abandon


def test_what_was_given_up_is_in_the_history_and_is_no_segment(tmp_path):
    with Rig(tmp_path) as rig:
        playback, _ = at_the_top(rig)
        rescue(rig, playback, wait_s=1)
        playback.close(abandoned=[given_up("sd", received_bytes=0, first_byte_s=None)])
    assert query(tmp_path, "SELECT number, size_bytes, given_up_by FROM abandoned") == [
        (6, 375_000, "daemon"),
        (7, 0, "player"),
    ]
    span = tmp_path / "store.sqlite", "unknown", 0, math.inf
    kinds = [type(row).__name__[0] for row, _ in read_downloads(*span)]
    assert ("".join(kinds), len(read_outcomes(*span))) == ("OOOOOOAOA", 7)


def test_a_download_that_the_player_gave_up_lowers_the_next_choice_unless_it_was_too_short(rig):
    def after(**fields):
        playback, _ = at_the_top(rig)
        return playback.decide(buffer_s=12, abandoned=[given_up(**fields)])

    assert after().bitrate_kbps < 8000
    assert after(received_bytes=0, first_byte_s=None).bitrate_kbps <= 1000
    seek = after(received_bytes=0, elapsed_s=0.49)
    assert seek.bitrate_kbps == 8000 and "given up at once" in seek.reason


@pytest.mark.parametrize("request_number", [0, 7])
def test_a_given_up_download_that_is_sent_twice_counts_once(tmp_path, request_number):
    with Rig(tmp_path) as rig:
        request = messages.DecideRequest(
            session_id=rig.open().session_id, abandoned=[given_up()], request_number=request_number
        )
        assert [rig.daemon.controller.decide(request).stage for _ in range(2)] == [1, 1]
    assert query(tmp_path, "SELECT count(*) FROM abandoned") == [(1,)]


def test_one_that_began_after_the_finished_download_comes_after_it(tmp_path):
    with Rig(tmp_path) as rig:
        request = messages.DecideRequest(
            session_id=rig.open().session_id,
            last_download=download(ended_ago_s=4),
            abandoned=[given_up("hd", ended_ago_s=6), given_up("mid", ended_ago_s=0.5)],
        )
        assert [rig.daemon.controller.decide(request).stage for _ in range(2)] == [3, 3]
    logged = read_downloads(tmp_path / "store.sqlite", "unknown", 0, math.inf)
    assert [row.bitrate_kbps for row, _ in logged] == [4000, 1000, 2000]


def test_each_network_learns_its_queue_and_keeps_it_over_a_restart(tmp_path):
    def believed_mbit(rig, network):
        rig.now_s += 100
        rig.client.push_link_samples([LinkSample(network=network, rssi_dbm=-70)])
        session_id = at_the_top(rig)[0].session_id
        return rig.daemon.controller._sessions.find(session_id).state.queue_mbit.item()

    with Rig(tmp_path) as rig:
        rig.client.push_link_samples([LinkSample(network="cellular", rssi_dbm=-70)])
        for _ in range(6):
            rescue(rig, at_the_top(rig)[0], wait_s=0.9)  # 0.8 s at 1 Mbit/s is 100 kB
    assert query(tmp_path, "SELECT network, queue_kb FROM queue_depths") == [
        ("cellular", pytest.approx(100, abs=25))
    ]
    with Rig(tmp_path) as rig:
        assert believed_mbit(rig, "cellular") == pytest.approx(0.8, abs=0.2)
        assert believed_mbit(rig, "wifi") == 4


def test_speed_needs_a_faster_link_and_holds_until_it_is_changed(tmp_path):
    with Rig(tmp_path) as rig:
        normal, double = rig.open(), rig.open()
        double.decide(playback_rate=2)
        replies = [rig.watch(8, playback, rate_mbps=10)[-1] for playback in (normal, double)]
    assert replies[0].bitrate_kbps == 8000 > replies[1].bitrate_kbps
    logged = query(tmp_path, "SELECT playback_rate, count(*) FROM outcomes GROUP BY 1")
    assert logged == [(1, 8), (2, 8)]
    assert query(tmp_path, "SELECT DISTINCT buffer_s FROM decisions WHERE buffer_s") == [(20,)]


def test_a_segment_has_its_own_length_or_the_announced_one_or_the_usual(tmp_path):
    with Rig(tmp_path) as rig:
        playback = rig.open()
        playback.decide(download("mid"), upcoming_s=[6, 1])
        playback.decide(download("mid"), upcoming_s=[1])
        playback.decide(download("mid", duration_s=2))
        playback.close(download("mid"))
    logged = query(tmp_path, "SELECT duration_s, qoe FROM outcomes")
    assert logged == [(4, None), (6, 3), (2, 1), (4, 2)]


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda p: p.check("8k", received_bytes=0, elapsed_s=1, buffer_s=1), "rung_id"),
        (lambda p: crawl(p, received_bytes=-1), "received_bytes"),
        (lambda p: crawl(p, total_bytes=0), "total_bytes"),
        (lambda p: crawl(p, elapsed_s=math.nan), "elapsed_s"),
        (lambda p: crawl(p, first_byte_s=4), "first_byte_s"),
        (lambda p: crawl(p, buffer_s=math.inf), "buffer_s"),
        (lambda p: crawl(p, playback_rate=0), "playback_rate"),
        (lambda p: p.decide(playback_rate=4.1), "playback_rate"),
        (lambda p: p.decide(upcoming_s=[0]), "upcoming.duration_s"),
        (lambda p: p.decide(download(duration_s=61)), "last_download.duration_s"),
        (lambda p: p.decide(abandoned=[given_up()] * 33), "abandoned"),
        (lambda p: p.close(abandoned=[given_up(elapsed_s=-1)]), "abandoned.elapsed_s"),
    ],
)
def test_a_bad_call_is_refused_with_the_field_named(shared_rig, call, named):
    playback = shared_rig.open(can_abandon=True)
    with pytest.raises(grpc.RpcError) as refusal:
        call(playback)
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert refusal.value.details().startswith(named)
    assert playback.decide().policy == messages.POLICY_KIND_STARTUP


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("state")) as rig:
        yield rig


def test_any_figures_within_the_limits_get_a_sound_answer(shared_rig):
    rng, playback = np.random.default_rng(0), shared_rig.open(can_abandon=True)

    def figures():
        elapsed_s = rng.choice([0, 1e-9, 0.6, 3, 86_400])
        return {
            "rung_id": rng.choice(list(LADDER_KBPS)),
            "received_bytes": rng.choice([0, 1, 10**6, 10**11]),
            "elapsed_s": elapsed_s,
            "first_byte_s": rng.choice([None, 0, elapsed_s]),
        }

    for _ in range(150):
        shared_rig.now_s += 1
        viewer = {"buffer_s": rng.choice([0, 5, 86_400]), "paused": rng.random() < 0.2}
        viewer["playback_rate"] = rng.choice([None, 0.25, 4])
        asked = figures()
        answer = playback.check(**asked, **viewer)
        assert answer.bitrate_kbps < LADDER_KBPS[asked["rung_id"]]
        finished = download(first_byte_s=0.1) if rng.random() < 0.5 else None
        reply = playback.decide(finished, abandoned=[AbandonedDownload(**asked)], **viewer)
        assert math.isfinite(answer.check_after_s + reply.check_after_s)
    status = shared_rig.client.status()
    assert (status.fallbacks, status.store_dropped_rows) == (0, 0)
