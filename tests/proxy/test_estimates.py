"""The playhead from the clock, the fallback rule and the receive window, on a fake clock."""

import socket
import sys

import httpx
import psutil
import pytest
import streams
from origins import Origin, proxied
from support import wait_for

from agent.proxy.fetch import Progress
from agent.proxy.playhead import Playhead
from agent.proxy.rule import Rule, Situation
from agent.proxy.window import ReceiveWindow


class Viewer:
    def __init__(self):
        self.now_s = 0.0
        self.playhead = Playhead(60, lambda: self.now_s)

    def take(self, start_s, rest_s=0.0, wait_s=0.0):
        """A segment of 4 s, asked for after a rest, and delivered after a wait."""
        self.now_s += rest_s
        self.playhead.note_request()
        self.playhead.note_waiting(True)
        self.now_s += wait_s
        self.playhead.note_waiting(False)
        self.playhead.note_delivery(start_s, start_s + 4)


def test_waiting_past_the_buffer_is_a_stall_but_start_up_seeks_and_pauses_are_not():
    viewer = Viewer()
    viewer.take(0, wait_s=9)
    viewer.take(4, wait_s=3.9)
    assert viewer.playhead.stall_s == 0
    viewer.take(8, wait_s=5.1)
    viewer.take(12, rest_s=100)
    viewer.playhead.note_jump()
    viewer.take(500, wait_s=9)
    assert viewer.playhead.stall_s == pytest.approx(1)
    assert viewer.playhead.position_s() == 500


def test_a_player_at_double_speed_is_not_thought_to_gain_buffer():
    viewer = Viewer()
    for start_s in range(0, 400, 4):
        viewer.take(start_s, rest_s=2)
    assert 400 - viewer.playhead.position_s() <= 6


def download(mbit, elapsed_s, total_mbit=None):
    total_bytes = total_mbit and total_mbit * 125_000
    return Progress(1, 0, round(mbit * 125_000), total_bytes, 1 + elapsed_s)


@pytest.mark.parametrize(
    ("mbps", "buffer_s", "speed", "rung"),
    [(None, 20, 1, 0), (4.71, 20, 1, 2), (4.70, 20, 1, 1), (4.71, 2, 1, 1), (4.71, 20, 4, 0)],
)
def test_the_rule_keeps_a_margin_that_grows_with_speed_and_a_low_buffer(
    mbps, buffer_s, speed, rung
):
    rule = Rule((500, 2000, 4000))
    if mbps:
        rule.note(download(mbps, 1))
    assert rule.choose(Situation((0, 1, 2), buffer_s, 4, speed)) == rung


@pytest.mark.parametrize(
    ("received_mbit", "buffer_s", "paused", "rung"),
    [
        (2, 14.1, False, 2),
        (2, 13.9, False, 1),
        (2, 5, False, 0),
        (2, 5, True, 2),
        (15, 0, False, 2),
    ],
)
def test_the_watchdog_gives_up_only_what_would_stall(received_mbit, buffer_s, paused, rung):
    now = Situation((0, 1, 2), buffer_s, 4, paused=paused)
    assert Rule((500, 2000, 4000)).rescue(2, download(received_mbit, 2, 16), now) == rung


def test_the_window_follows_the_rate_down_and_ignores_idle_time():
    window = ReceiveWindow(round_trip_s=0.1)
    fast = [window.bound_bytes(100_000, step / 10) for step in range(20)]
    assert fast[0] is None and fast[-1] == pytest.approx(400_000)
    window.restart()
    assert window.bound_bytes(100_000, 60) is None
    slow = [window.bound_bytes(20_000, 60 + step / 10) for step in range(1, 10)]
    assert slow[-1] == pytest.approx(80_000)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can bound the window")
def test_the_bound_reaches_the_socket():
    with Origin(streams.ts()) as origin, proxied(streams.address(origin)) as playback:
        origin.bytes_per_s = lambda request: 200 if request.name.endswith(".ts") else None
        httpx.get(playback.url, trust_env=False)

        def bounds():
            for own in psutil.Process().net_connections():
                if own.raddr and own.raddr.port == origin.server_port:
                    with socket.fromfd(own.fd, socket.AF_INET, socket.SOCK_STREAM) as copy:
                        yield copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP)

        assert wait_for(lambda: 48_000 in bounds())
