import time

import numpy as np
import pytest
from support import wait_for

from modem_bridge.errors import InputError
from modem_bridge.sample import LinkSample
from modem_bridge.sources.counter import CounterSource, default_route_interface
from modem_bridge.sources.replay import ReplaySource
from modem_bridge.sources.source import SourceReader
from modem_bridge.sources.specs import open_source
from modem_bridge.traces import Trace


class Device:
    def __init__(self, default="wlan0"):
        self.bytes, self.default = {"lo": 0, "wlan0": 1000, "wwan0": 9_000_000}, default
        self.source = CounterSource(None, lambda: dict(self.bytes), lambda: self.default)
        self.now_s = 0.0
        self.source.poll(self.now_s)

    def receive(self, after_s=0.1, **added):
        self.now_s += after_s
        for name, count in added.items():
            self.bytes[name] += count
        return [(s.network, round(s.receive_rate_mbps, 6)) for s in self.source.poll(self.now_s)]


def test_the_counter_gives_the_default_interfaces_rate():
    assert Device().receive(wlan0=125_000, lo=10**9) == [("wifi", 10)]


def test_a_wrap_or_a_reset_costs_one_reading():
    device = Device()
    assert device.receive(wlan0=-900) == []
    assert device.receive(wlan0=12_500) == [("wifi", 1)]


def test_a_new_default_interface_brings_no_spike():
    device = Device()
    device.default = "wwan0"
    readings = [device.receive(wwan0=12_500) for _ in range(25)]
    assert readings[-1] == [("cellular", 1)]
    assert max(rate for ((_, rate),) in readings) == 1


def test_bytes_counted_over_a_suspend_are_dropped():
    assert Device().receive(after_s=600, wlan0=10**6) == []


def test_without_a_route_table_the_busiest_interface_is_followed():
    device = Device(default=None)
    readings = [device.receive(wlan0=12_500, lo=10**7) for _ in range(25)]
    assert readings[-1] == [("wifi", 1)]


def test_the_default_route_with_the_lowest_metric_wins(tmp_path):
    table = tmp_path / "route"
    table.write_text(
        "Iface Destination Gateway Flags RefCnt Use Metric Mask\n"
        "wwan0 00000000 0100000A 0003 0 0 700 00000000\n"
        "wlan0 00000000 0101A8C0 0003 0 0 600 00000000\n"
        "eth0 0001A8C0 00000000 0001 0 0 100 00FFFFFF\n"
    )
    assert default_route_interface(table) == "wlan0"


TRACE = Trace(
    "t",
    "test",
    np.ones(2),
    np.array([4.0, 8.0]),
    {"prb": np.array([50.0, 70.0]), "cqi": np.array([7.0, 9.0])},
)


def test_replay_releases_a_sample_only_once_its_period_has_ended_and_loops():
    source = ReplaySource(TRACE, ["prb"], start_s=100)
    assert source.poll(100.999) == []
    assert [(s.time_s, s.prb, s.cqi) for s in source.poll(101)] == [(101, 50, None)]
    assert [s.prb for s in source.poll(103)] == [70, 50]


def test_grants_and_the_counter_fall_to_zero_while_the_player_rests():
    source = ReplaySource(TRACE, ["prb", "cqi", "receive_rate_mbps"], start_s=0)
    source.transfer(0, 1)
    samples = source.poll(2)
    assert [(s.prb, s.cqi) for s in samples if s.cqi] == [(50, 7), (0, 9)]
    received = [s.receive_rate_mbps for s in samples if s.cqi is None]
    assert received == pytest.approx([4] * 10 + [0] * 10)


@pytest.mark.slow
def test_a_failing_source_is_tried_again():
    class Flaky:
        name, interval_s, polls = "flaky", 0.01, 0

        def poll(self, now_s):
            self.polls += 1
            if self.polls == 1:
                raise OSError("unplugged")
            return [LinkSample(now_s, cqi=9)]

    received = []
    reader = SourceReader(Flaky(), received.extend, time.monotonic)
    assert wait_for(lambda: received)[0].cqi == 9
    reader.close()


@pytest.mark.parametrize("spec", ["modem", "replay", "counter:no-such-interface"])
def test_an_unknown_source_is_refused(spec):
    with pytest.raises(InputError, match="source"):
        open_source(spec, 0)
