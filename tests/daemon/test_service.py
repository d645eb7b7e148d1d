import math
import tempfile
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from support import LADDER_KBPS, SMALL, Rig, download, query, save_model

from agent.client import LinkSample, QoeWeights, messages
from agent.protocol.linkwise_pb2_grpc import LinkwiseStub
from agent.serving import session_table
from agent.store.feature_blob import unpack_features
from modem_bridge.errors import InputError
from offline_models.networks.actor_critic import Backbone
from offline_models.playback.policy import best_allowed


@pytest.fixture
def channel(rig):
    with grpc.insecure_channel(rig.daemon.address) as opened:
        yield opened


def assert_refused(call, code, field):
    with pytest.raises(grpc.RpcError) as refusal:
        call()
    assert refusal.value.code() == code
    assert field in refusal.value.details()


def counter_samples(rate_mbps, seconds, network="", ended_ago_s=0.0):
    return [
        LinkSample(
            ended_ago_s=ended_ago_s + tick / 10,
            period_s=0.1,
            receive_rate_mbps=rate_mbps,
            network=network,
        )
        for tick in range(int(seconds * 10))
    ]


def test_rungs_are_named_by_id_in_any_order(rig):
    first = rig.open().decide()
    assert (first.rung_id, first.policy) == ("sd", messages.POLICY_KIND_STARTUP)
    fast, slow = rig.watch(8, rate_mbps=50)[-1], rig.watch(8, rate_mbps=0.3)[-1]
    assert (fast.rung_id, fast.bitrate_kbps, slow.rung_id) == ("uhd", 8000, "low")
    assert fast.policy == messages.POLICY_KIND_OFFLINE


def test_a_cap_holds_for_one_call(rig):
    playback = rig.open()
    assert playback.decide(allowed_rung_ids=["hd", "uhd"]).rung_id == "hd"
    rig.watch(8, playback, rate_mbps=50)
    assert playback.decide(buffer_s=20, allowed_rung_ids=["low", "mid"]).rung_id == "mid"
    assert playback.decide(buffer_s=20).rung_id == "uhd"


def test_a_huge_next_segment_is_avoided(rig):
    playback = rig.open()
    assert rig.watch(8, playback, rate_mbps=12)[-1].rung_id == "uhd"
    assert playback.decide(buffer_s=20, upcoming_bytes=[{"uhd": 10**8}]).rung_id != "uhd"


def test_without_link_data_the_reply_says_so(rig):
    (reply,) = rig.watch(1)
    assert (reply.link_data, list(reply.link_fields)) == (messages.LINK_DATA_NONE, [])
    assert "no link data, so from throughput alone" in reply.reason


def test_fresh_link_data_is_used_and_stale_data_is_not(rig):
    playback = rig.open()
    rig.client.push_link_samples([*counter_samples(3, 3), LinkSample(period_s=1, mcs=12, cqi=9)])
    fresh = playback.decide(download("mid"), buffer_s=8)
    assert fresh.link_data == messages.LINK_DATA_USED
    assert list(fresh.link_fields) == ["receive_rate_mbps", "mcs", "cqi"]
    rig.now_s += 30
    (stale,) = rig.watch(1, playback)
    assert (stale.link_data, list(stale.link_fields)) == (messages.LINK_DATA_STALE, [])
    assert "stale link data" in stale.reason


def test_idle_grants_and_a_counter_on_another_interface_are_not_used(rig):
    idle = [
        LinkSample(ended_ago_s=ago_s, period_s=1, mac_rate_mbps=0, prb=0) for ago_s in (0, 1, 2)
    ]
    rig.client.push_link_samples([*idle, *counter_samples(0.01, 8)])
    reply = rig.open().decide(download("mid", ended_ago_s=3), buffer_s=8)
    assert (reply.link_data, list(reply.link_fields)) == (messages.LINK_DATA_SET_ASIDE, [])
    assert "set aside" in reply.reason


def test_a_collapse_at_the_end_of_a_download_lowers_the_choice(rig):
    def choice_after(samples):
        rig.now_s += 100
        playback = rig.open(buffer_target_s=12)
        for _ in range(6):
            rig.now_s += 4
            playback.decide(download("uhd", 10), buffer_s=9)
        rig.now_s += 4
        rig.client.push_link_samples(samples)
        return playback.decide(download("uhd", 10), buffer_s=9).bitrate_kbps

    collapsing = [*counter_samples(0.5, 1.2), *counter_samples(15.7, 2, ended_ago_s=1.2)]
    assert choice_after(collapsing) < choice_after(counter_samples(10, 3.2))


@pytest.mark.parametrize(
    ("ladder", "fields", "named"),
    [
        ({}, {}, "ladder"),
        ({"a": math.nan}, {}, "bitrate_kbps"),
        ({"a": -5}, {}, "bitrate_kbps"),
        ({"": 100}, {}, "ladder: id"),
        ({str(rung): 100 + rung for rung in range(33)}, {}, "ladder"),
        (LADDER_KBPS, {"segment_s": 0}, "segment_s"),
        (LADDER_KBPS, {"segment_s": math.nan}, "segment_s"),
        (LADDER_KBPS, {"buffer_target_s": math.inf}, "buffer_target_s"),
        (LADDER_KBPS, {"segments": 0}, "segments"),
        (LADDER_KBPS, {"qoe": QoeWeights(preset="best")}, "qoe"),
        (LADDER_KBPS, {"qoe": QoeWeights(stall_weight=math.nan)}, "stall_weight"),
    ],
)
def test_a_bad_session_is_refused_with_the_field_named(rig, ladder, fields, named):
    fields = {"segment_s": 4, "buffer_target_s": 30, **fields}
    assert_refused(
        lambda: rig.client.open(ladder, **fields), grpc.StatusCode.INVALID_ARGUMENT, named
    )


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"last_download": download(size_bytes=-1)}, "last_download.size_bytes"),
        ({"last_download": download(download_s=math.nan)}, "last_download.download_s"),
        ({"last_download": download(first_byte_s=99)}, "last_download.first_byte_s"),
        ({"last_download": download(ended_ago_s=-1)}, "last_download.ended_ago_s"),
        ({"last_download": messages.Download(rung_id="8k")}, "last_download.rung_id"),
        ({"last_download": download(), "buffer_s": math.nan}, "buffer_s"),
        ({"stall_s": -1}, "stall_s"),
        ({"segment_index": -1}, "segment_index"),
        ({"allowed_rung_ids": ["8k"]}, "allowed_rung_ids"),
        ({"upcoming_bytes": [{"sd": 0}]}, "upcoming.size_bytes"),
    ],
)
def test_a_bad_report_is_refused_with_the_field_named_and_leaves_no_mark(rig, fields, named):
    playback = rig.open()
    assert_refused(lambda: playback.decide(**fields), grpc.StatusCode.INVALID_ARGUMENT, named)
    assert playback.decide().policy == messages.POLICY_KIND_STARTUP


@pytest.mark.parametrize(
    ("sample", "named"),
    [
        (LinkSample(mcs=math.nan), "mcs"),
        (LinkSample(ended_ago_s=-1), "ended_ago_s"),
        (LinkSample(network="../x"), "network"),
    ],
)
def test_one_bad_link_sample_refuses_the_whole_push(rig, sample, named):
    def push():
        rig.client.push_link_samples([LinkSample(cqi=9), sample])

    assert_refused(push, grpc.StatusCode.INVALID_ARGUMENT, f"samples[1].{named}")
    assert not rig.client.status().link


def test_a_closed_session_is_not_found(rig):
    playback = rig.open()
    playback.close()
    assert_refused(playback.decide, grpc.StatusCode.NOT_FOUND, "session_id")
    assert_refused(playback.close, grpc.StatusCode.NOT_FOUND, "session_id")


def test_sessions_are_limited_and_abandoned_ones_make_room(rig, monkeypatch):
    monkeypatch.setattr(session_table, "MAX_SESSIONS", 2)
    abandoned, active = rig.open(), rig.open()
    assert_refused(rig.open, grpc.StatusCode.RESOURCE_EXHAUSTED, "sessions")
    rig.watch(40, active)
    rig.open()
    assert_refused(abandoned.decide, grpc.StatusCode.NOT_FOUND, "session_id")
    assert active.decide().rung_id


@pytest.mark.slow
def test_many_sessions_at_once_decide_as_each_would_alone(rig):
    def choices(playback, rate_mbps):
        rung_id, chosen = "sd", []
        for _ in range(10):
            rung_id = playback.decide(download(rung_id, rate_mbps), buffer_s=12).rung_id
            chosen.append(rung_id)
        return chosen

    rates_mbps = [0.4 * 1.1**index for index in range(40)]
    playbacks = [rig.open() for _ in range(80)]
    for playback in playbacks:
        playback.decide()  # before there is anything to remember of the others
    with ThreadPoolExecutor(20) as pool:
        together = list(pool.map(choices, playbacks[:40], rates_mbps))
    assert together == list(map(choices, playbacks[40:], rates_mbps))
    assert rig.client.status().decisions == 880


@pytest.mark.parametrize(
    ("junk", "cause"),
    [
        (download(from_cache=True), "cache hit"),
        (download(download_s=0.003), "cache hit"),
        (download(init_segment=True), "init segment"),
        (download(size_bytes=900, download_s=0.2), "init segment"),
        (download(size_bytes=0, download_s=0), "init segment"),
    ],
)
def test_what_does_not_measure_the_link_never_enters_the_history(rig, junk, cause):
    playback = rig.open()
    before = rig.watch(3, playback)[-1]
    after = playback.decide(junk, buffer_s=20)
    assert after.stage == before.stage == 3
    assert after.reason == f"{before.reason}; last download ignored ({cause})"


@pytest.mark.parametrize("request_number", [0, 7])
def test_a_report_sent_twice_counts_once(rig, channel, request_number):
    request = messages.DecideRequest(
        session_id=rig.open().session_id,
        last_download=download(),
        buffer_s=8,
        request_number=request_number,
    )
    first, again = (LinkwiseStub(channel).Decide(request) for _ in range(2))
    assert (first.stage, again.stage, again.rung_id) == (1, 1, first.rung_id)
    assert again.request_number == request_number


def test_a_failing_model_falls_back_to_a_rule_and_logs_why(tmp_path):
    broken = Backbone(SMALL)
    broken.actor.output.bias.data.fill_(math.nan)
    with Rig(tmp_path / "state", model=str(save_model(tmp_path / "model", broken))) as rig:
        (reply,) = rig.watch(1, rate_mbps=3)
        assert (reply.policy, reply.rung_id) == (messages.POLICY_KIND_RULE, "mid")
        assert rig.client.status().fallbacks == 1
    ((cause,),) = query(rig.state_dir, "SELECT detail FROM events WHERE kind = 'fallback'")
    assert "not finite" in cause


def test_every_decision_and_outcome_is_stored_and_the_logged_state_gives_the_logged_rung(tmp_path):
    with Rig(tmp_path) as rig:
        playback = rig.open()
        playback.decide()
        playback.decide(download("sd"), buffer_s=4)
        playback.decide(download("mid"), buffer_s=4, stall_s=0.5, allowed_rung_ids=["low", "sd"])
        playback.close(download("sd"))
    outcomes = query(tmp_path, "SELECT number, bitrate_kbps, stall_s, qoe FROM outcomes")
    assert outcomes == [(1, 1000, 0, None), (2, 2000, 0.5, 2 - 8 * 0.5 - 1), (3, 1000, 0, 0)]
    startup, *decided = query(tmp_path, "SELECT rung, features FROM decisions ORDER BY number")
    assert (startup, len(decided)) == ((1, None), 2)
    for rung, blob in decided:
        features = unpack_features(blob, len(LADDER_KBPS), rig.daemon.offline.shape.layout)
        assert best_allowed(rig.daemon.offline.scores(features), features.allowed) == [rung]
    assert b"uhd" not in (tmp_path / "store.sqlite").read_bytes()


def test_health_and_reflection(channel):
    request = health_pb2.HealthCheckRequest(service="linkwise.v1.Linkwise")
    assert (
        health_pb2_grpc.HealthStub(channel).Check(request).status
        == health_pb2.HealthCheckResponse.SERVING
    )
    question = reflection_pb2.ServerReflectionRequest(file_containing_symbol="linkwise.v1.Linkwise")
    (answer,) = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(
        iter([question])
    )
    assert b"OpenSession" in answer.file_descriptor_response.file_descriptor_proto[0]


def test_the_socket_and_the_state_folder_are_private(rig):
    for name in (".", "linkwise.sock", "store.sqlite"):
        assert (rig.state_dir / name).stat().st_mode & 0o077 == 0


def test_a_state_folder_too_deep_for_a_socket_still_serves(tmp_path):
    with Rig(tmp_path / ("deep" * 30)) as rig:
        assert rig.open().decide().rung_id == "sd"


def test_a_folder_a_socket_or_a_port_in_use_is_refused(tmp_path, rig):
    with Rig(tmp_path / "tcp", listen="127.0.0.1:0") as tcp:
        for clash, cause in (
            (Rig(rig.state_dir), "another Linkwise daemon"),
            (Rig(tmp_path / "other", listen=rig.daemon.address), "in use"),
            (Rig(tmp_path / "other", listen=tcp.daemon.address), "in use"),
        ):
            with pytest.raises(InputError, match=cause), clash:
                pass
        assert tcp.open().decide().rung_id == rig.open().decide().rung_id


@pytest.mark.parametrize("address", ["0.0.0.0:0", "[::]:0", "50051", "127.0.0.1:port"])
def test_only_loopback_addresses_are_bound(tmp_path, address):
    with pytest.raises(InputError, match="loopback"), Rig(tmp_path, listen=address):
        pass


@pytest.mark.parametrize(("name", "warned"), [("a,b", 1), ("a?b", 1), ("a#b", 1), ("a b%", 0)])
def test_a_socket_that_grpc_cannot_address_is_warned_of(tmp_path, caplog, name, warned):
    with (
        tempfile.TemporaryDirectory() as short,
        Rig(tmp_path, listen=f"unix:{short}/{name}") as rig,
    ):
        assert caplog.text.count("cannot reach") == warned
        assert warned or rig.client.status().version
