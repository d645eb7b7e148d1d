"""Live DIAG packets become periods, on a clock that the test moves."""

from itertools import pairwise

import pytest
from fake_modems import lte_long_pdsch, lte_mac, nr_pdsch, nr_slots
from hypothesis import given
from hypothesis import strategies as st

from agent.serving.recent_samples import RecentSamples
from modem_bridge.parsers.diag_logs import LTE_MAC, LTE_PDSCH, NR_PDSCH, LogPacket
from modem_bridge.recorder import summarise
from modem_bridge.sources.grant_periods import GrantPeriods
from offline_models.playback.link_summary import RADIO_DURING, summarise_link


def lte(last_ms, subframes=21, size_bytes=5000):
    """A batch that arrives with its last subframe. 5000 bytes a subframe are 40 Mbit/s."""
    blocks = [(size_bytes, 20, 50, 0)] * subframes
    return last_ms, LTE_PDSCH, lte_long_pdsch(*blocks, first_ms=last_ms - subframes + 1)


def nr(last_ms):
    """5 ms at 160 Mbit/s."""
    return last_ms, NR_PDSCH, nr_slots(*[[(10_000, 12, 200, 1)]] * 10, first_slot=2 * last_ms - 9)


def run(arrivals, until_ms, periods=None):
    periods, samples = periods or GrantPeriods(), []
    for now_ms in range(min(ms for ms, *_ in arrivals), until_ms + 1):
        for _, code, body in (a for a in arrivals if a[0] == now_ms):
            periods.add(LogPacket(code, 0, body), now_ms / 1000)
        ended = periods.take_ended(now_ms / 1000)
        assert all(sample.time_s <= now_ms / 1000 for sample in ended)
        samples += ended
    return samples


def mbit(samples):
    return sum(sample.mac_rate_mbps * sample.period_s for sample in samples)


@pytest.mark.parametrize("start_ms", [1000, 10_230])
def test_a_burst_is_cut_from_the_idle_time_before_it_even_as_frame_numbers_wrap(start_ms):
    arrivals = [lte(start_ms - 700), *(lte(start_ms + 21 * batch) for batch in (1, 2, 3))]
    burst = [s for s in run(arrivals, start_ms + 63) if s.time_s > start_ms / 1000 + 1e-6]
    assert [(s.period_s, s.mac_rate_mbps, s.prb, s.mcs) for s in burst] == [
        pytest.approx((0.021, 40, 50, 20))
    ] * 3


def test_silence_counts_as_idle_only_once_no_batch_can_still_be_held():
    assert len(run([lte(1000)], 1300)) == 1
    idle = run([lte(1000)], 2000)[1:]
    assert {(sample.mac_rate_mbps, sample.mcs) for sample in idle} == {(0, None)}
    assert 1.5 < idle[-1].time_s <= 1.7


def test_a_thin_lte_anchor_does_not_hold_up_the_nr_leg():
    samples = run([lte(900, 1, 50), *(nr(ms) for ms in range(1005, 1101, 5))], 1100)
    assert samples[-1].time_s > 1.08
    assert (samples[-1].rat, samples[-1].mac_rate_mbps) == ("NR", pytest.approx(160))


def test_an_idle_period_names_no_technology_of_two():
    assert run([nr(990), lte(1020)], 2000)[-1].rat is None


def test_bytes_in_both_lte_logs_count_once():
    arrivals = [(1010, LTE_MAC, lte_mac(50_000)), lte(1021), (1030, LTE_MAC, lte_mac(55_000))]
    assert mbit(run([lte(1000), *arrivals], 2000)) == pytest.approx(2 * 21 * 0.04)
    assert mbit(run(arrivals[::2], 2000)) == pytest.approx(0.84)


def test_an_unreadable_leg_makes_the_other_partial_and_is_named():
    unknown = [(ms, NR_PDSCH, nr_pdsch(9, 1, 1, minor=20)) for ms in range(1000, 1201, 5)]
    periods = GrantPeriods()
    samples = run([*(lte(ms) for ms in range(1000, 1100, 21)), *unknown], 1200, periods)
    assert mbit(samples) == pytest.approx(5 * 21 * 0.04)
    assert all(sample.partial and sample.mac_rate_mbps and sample.prb for sample in samples)
    assert "0xB887" in periods.problem and "partial" in periods.problem
    row = summarise(samples, 1)
    assert (row.partial, row.throughput_mbps) == (True, None)


def test_gaps_between_grants_leave_a_recorded_second_loaded():
    samples = run([lte(ms, subframes=5) for ms in range(1000, 2001, 50)], 2000)
    row = summarise(samples[1:], 1)
    assert (row.loaded, row.throughput_mbps) == (True, pytest.approx(4))


@pytest.mark.parametrize("lasts_ms", [25, 43, 86, 490])
@pytest.mark.parametrize("late_ms", [-5, 0, 5])
def test_a_short_download_has_its_own_grants_undiluted(lasts_ms, late_ms):
    """The player's first byte may come a little before or after the log's first grant."""
    batches = [lte(ms) for ms in range(2021, 2000 + lasts_ms + 1, 21)]
    link, start_s = RecentSamples(), (2000 + late_ms) / 1000
    link.add(run([lte(1000, size_bytes=9000), *batches], 2000 + lasts_ms))
    end_s = start_s + lasts_ms / 1000
    (summary,) = summarise_link(link, 1, start_s, end_s, end_s, 40.0)
    assert summary[RADIO_DURING][:3].tolist() == pytest.approx([40, 50, 20])


def test_the_lte_mcs_outlives_idle_periods_and_the_other_legs_turn():
    link = RecentSamples()
    link.add(run([nr(900), lte(1021), lte(1042), nr(1700)], 2500))
    assert link.radio([(1.0, 1.042)])[0][2] == pytest.approx(20)


def test_brief_periods_are_shown_and_stored_as_longer_means():
    link = RecentSamples()
    link.add(run([lte(ms, subframes=10) for ms in range(1000, 2001, 40)], 2000))
    assert link.fresh_values(2)["mac_rate_mbps"] == pytest.approx(10, rel=0.1)
    stored = [value for _, value in link.during(1, 2).pairs()["mac_rate_mbps"]]
    assert len(stored) <= 10 and min(stored) > 5


@given(st.lists(st.tuples(st.integers(0, 600), st.integers(0, 21)), min_size=1, max_size=8))
def test_periods_leave_no_gap_and_lose_no_byte(steps):
    arrivals, now_ms = [], 1000
    for gap_ms, subframes in steps:
        now_ms += gap_ms
        arrivals.append(lte(now_ms, subframes) if subframes else nr(now_ms))
    samples = run(arrivals, now_ms + 500)
    assert mbit(samples) == pytest.approx(sum(0.04 * count or 0.8 for _, count in steps))
    for before, after in pairwise(samples):
        assert after.time_s - after.period_s == pytest.approx(before.time_s)
        assert 0.004 < after.period_s < 0.121
