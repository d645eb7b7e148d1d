"""Nothing else that talks to the daemon may hold up a player."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.request import ProxyHandler, Request, build_opener

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from support import Rig, wait_for

from agent.client import LinkSample
from agent.serving import call_pool, introspection
from agent.web import server, sharing

fetch = build_opener(ProxyHandler({})).open


@pytest.fixture
def left_open(rig):
    """A channel, and a maker of request streams that stay open until the test ends."""
    ended = threading.Event()

    def requests(*first):
        yield from first
        ended.wait()

    with grpc.insecure_channel(rig.daemon.address) as channel:
        yield channel, requests
        ended.set()


def reflect(channel, requests):
    question = reflection_pb2.ServerReflectionRequest(list_services="")
    stub = reflection_pb2_grpc.ServerReflectionStub(channel)
    stream = stub.ServerReflectionInfo(requests(question), timeout=20)
    assert next(stream).list_services_response.service
    return stream


def test_open_streams_watches_and_unfinished_calls_hold_up_no_decision(rig, left_open):
    channel, requests = left_open
    held = [reflect(channel, requests) for _ in range(20)]
    for _ in range(20):
        held.append(channel.stream_unary("/linkwise.v1.Linkwise/Decide").future(requests()))
        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
        assert next(watch).status == health_pb2.HealthCheckResponse.SERVING
        held.append(watch)
    assert all(reply.rung_id for reply in rig.watch(3))
    assert not any(call.done() for call in held)


def test_stuck_calls_are_given_threads_of_their_own_which_end_with_them():
    pool, released = call_pool.CallPool(), threading.Event()
    pool.start()
    stuck = [pool.submit(released.wait) for _ in range(30)]
    assert pool.submit(abs, -1).result(20) == 1
    wait_for(lambda: pool.threads > 30)  # the thread that answered may retire, and be replaced
    released.set()
    assert all(call.result(20) for call in stuck)
    wait_for(lambda: pool.submit(abs, -1).result(20) and pool.threads == call_pool.WORKING_THREADS)
    assert isinstance(pool.submit(abs, "").exception(20), TypeError)
    pool.shutdown()


def test_reflection_streams_past_their_limit_are_refused_until_one_ends(monkeypatch, request):
    monkeypatch.setattr(introspection, "MAX_STREAMS", 2)
    channel, requests = request.getfixturevalue("left_open")

    def is_admitted():
        try:
            return reflect(channel, requests)
        except grpc.RpcError as refusal:
            assert refusal.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
            return None

    first, second, third = is_admitted(), is_admitted(), is_admitted()
    assert first and second and not third
    first.cancel()
    wait_for(is_admitted)


def test_watchers_that_come_and_go_stop_nothing_and_one_that_stays_hears_of_the_end(tmp_path):
    with ExitStack() as outer:
        with Rig(tmp_path) as rig:
            stub = health_pb2_grpc.HealthStub(
                outer.enter_context(grpc.insecure_channel(rig.daemon.address))
            )
            watches = [stub.Watch(health_pb2.HealthCheckRequest(), timeout=20)]
            first = next(watches[0])
            for _ in range(50):
                watches.append(stub.Watch(health_pb2.HealthCheckRequest(), timeout=20))
                watches[-1].cancel()
            assert rig.open().decide().rung_id
        heard = [reply.status for reply in (first, *watches[0])]
    assert heard == [first.SERVING, first.NOT_SERVING]


def decide_over_http(rig):
    request = Request(
        f"{rig.daemon.controller.web_url}/linkwise.v1.Linkwise/Decide",
        json.dumps({"sessionId": rig.open().session_id}).encode(),
        {"content-type": "application/json"},
    )
    return json.load(fetch(request, timeout=20))["rungId"]


@pytest.mark.parametrize(
    "sent",
    [
        "",
        "POST /linkwise.v1.Linkwise/Decide HTTP/1.1\r\nHost: {host}\r\n"
        "Content-Type: application/json\r\nContent-Length: 9\r\n\r\n{{",
        "GET /adapters/client.js HTTP/1.1\r\nHost: {host}\r\n\r\n" * 20,
    ],
    ids=["silent", "half a request", "never reads"],
)
def test_stuck_connections_make_room_for_a_player(tmp_path, monkeypatch, sent):
    monkeypatch.setattr(sharing, "MAX_CONNECTIONS", 4)
    with Rig(tmp_path, web__port=0) as rig, ExitStack() as stack:
        host, stuck = rig.daemon.controller.web_url.removeprefix("http://"), []
        for _ in range(8):
            address = "127.0.0.1", int(host.rpartition(":")[2])
            stuck.append(stack.enter_context(socket.create_connection(address, timeout=20)))
            stuck[-1].sendall(sent.format(host=host).encode())
        assert decide_over_http(rig) == "sd"
        if not sent:
            assert stuck[0].recv(1) == b""


def test_dashboard_tabs_share_one_snapshot_and_players_do_not_wait_for_it(tmp_path, monkeypatch):
    builds, may_finish = [], threading.Event()

    def slow_snapshot(*_):
        builds.append(1)
        may_finish.wait(20)
        return b"{}"

    monkeypatch.setattr(server, "snapshot_json", slow_snapshot)
    with Rig(tmp_path, web__port=0) as rig, ThreadPoolExecutor(30) as tabs:
        url = f"{rig.daemon.controller.web_url}/dashboard/snapshot"
        pages = [tabs.submit(lambda: fetch(url, timeout=20).read()) for _ in range(30)]
        wait_for(lambda: builds)
        assert decide_over_http(rig) == "sd" and not any(page.done() for page in pages)
        may_finish.set()
        assert {page.result() for page in pages} == {b"{}"}
    assert len(builds) < 15


def test_a_snapshot_stays_small_however_fast_the_samples_come(tmp_path):
    with Rig(tmp_path, web__port=0) as rig:
        rig.client.push_link_samples(LinkSample(ended_ago_s=n / 10, cqi=9) for n in range(1000))
        page = json.load(fetch(f"{rig.daemon.controller.web_url}/dashboard/snapshot"))
    assert 100 < len(page["link"]["cqi"]) <= 200
