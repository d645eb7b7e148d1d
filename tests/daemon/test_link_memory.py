import math

import numpy as np
import pytest
from support import download

from agent.client import LinkSample
from agent.serving.link_memory import LinkMemory, first_rung
from agent.sleep import SleepWatch
from offline_models.playback.ladder import Ladder
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Stream, StreamBatch


def memory_of(*rates_mbps, **signal):
    """One-second downloads, four seconds apart, the last of which ended at 100 s."""
    memory = LinkMemory()
    for back, rate_mbps in enumerate(reversed(rates_mbps)):
        memory.note("cellular", 100 - 4 * back, rate_mbps, 1, signal)
    return memory


def test_it_recalls_the_mean_and_the_slowest_of_the_last_minute_with_their_age():
    assert memory_of(1, *[10] * 14, 25).recall("cellular", 130, {}) == pytest.approx((11, 10, 30))


@pytest.mark.parametrize(("age_s", "recalls"), [(3599, True), (3601, False)])
def test_an_hour_later_it_recalls_nothing(age_s, recalls):
    assert bool(memory_of(10).recall("cellular", 100 + age_s, {})) == recalls


def test_leaving_the_network_or_a_suspend_wipes_it(monkeypatch):
    memory = memory_of(10)
    assert memory.recall("wifi", 101, {}) is memory.recall("cellular", 102, {}) is None
    memory = memory_of(10)
    monkeypatch.setattr(SleepWatch, "has_slept", lambda _: True)
    assert memory.recall("cellular", 101, {}) is None


@pytest.mark.parametrize(
    ("now", "share"), [({"sinr_db": 5}, math.exp(-0.6)), ({"sinr_db": 25}, 1), ({"cqi": 1}, 1)]
)
def test_a_weaker_signal_lowers_the_rate_and_a_stronger_one_does_not_raise_it(now, share):
    recalled = memory_of(10, sinr_db=15).recall("cellular", 101, now)
    assert recalled.rate_mbps == pytest.approx(10 * share)


def first_kbps(rate_mbps, age_s, allowed=None, segment_s=4):
    stream = Stream(Ladder([500, 1000, 2000, 4000, 8000]), segment_s)
    state = PlayerState(StreamBatch([stream]))
    state.remember(rate_mbps, rate_mbps, age_s)
    state.allowed = state.allowed if allowed is None else np.array([allowed], dtype=bool)
    return stream.ladder.bitrates_kbps[first_rung(state)[0]]


def test_the_first_rung_follows_the_remembered_rate_and_trusts_it_less_with_age():
    assert first_kbps(500, math.inf) == 1000
    assert [first_kbps(rate_mbps, 2) for rate_mbps in (1, 500)] == [500, 8000]
    rates_mbps = np.geomspace(1, 500, 30)
    fresh, old = (np.array([first_kbps(r, age_s) for r in rates_mbps]) for age_s in (2, 3000))
    assert (np.diff(fresh) >= 0).all() and (old <= fresh).all() and (old < fresh).any()


def test_the_first_rung_is_an_allowed_one_that_the_link_can_sustain():
    assert first_kbps(500, 2, allowed=[1, 1, 1, 0, 0]) == 2000
    assert first_kbps(1, 2, allowed=[0, 0, 1, 1, 1]) == 2000
    assert first_kbps(5, 2, segment_s=0.1) == 2000


def test_a_second_playback_starts_from_what_the_first_measured_on_that_network(rig):
    def start():
        return rig.open().decide(buffer_s=0)

    def on(network):
        rig.now_s += 20
        rig.client.push_link_samples([LinkSample(period_s=1, network=network, sinr_db=9)])

    on("cellular")
    assert start().rung_id == "sd"
    rig.open().decide(download("mid", 900, from_cache=True), buffer_s=4)
    assert start().rung_id == "sd"
    rig.open().decide(download("uhd", 150), buffer_s=4)
    assert (start().rung_id, "150 Mbit/s" in start().reason) == ("uhd", True)
    on("wifi")
    assert start().rung_id == "sd"
    rig.open().decide(download("sd", 0.8), buffer_s=4)
    assert start().rung_id == "low"
