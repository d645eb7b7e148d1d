import gzip

import numpy as np
import pytest

from modem_bridge.errors import InputError
from modem_bridge.recorder import summarise
from modem_bridge.sample import LinkSample
from modem_bridge.traces import read_trace
from modem_bridge.traces.recording import HEADER


@pytest.fixture
def read(tmp_path):
    def read_text(text, columns=None):
        (tmp_path / "t").write_bytes(gzip.compress(text.encode()))
        return read_trace(tmp_path / "t", columns)

    return read_text


def test_mahimahi_counts_packets_and_keeps_outages(read):
    trace = read("ms\r\n0\r\n50\r\n50\r\n\r\n100\r\n250\r\n")
    assert (trace.format, trace.samples, trace.duration_s) == ("mahimahi", 5, 0.25)
    assert trace.rate_mbps == pytest.approx([0.48, 0, 0.24])
    assert read("1\n").mean_mbps == pytest.approx(12)


@pytest.mark.parametrize(
    ("text", "named"),
    [("5\n9\n3\n", "line 3"), ("5\nx\n", "line 2"), ("0\n", "empty"), ("9" * 30, "week")],
)
def test_a_column_of_numbers_that_is_no_mahimahi_trace_is_refused(read, text, named):
    with pytest.raises(InputError, match=named):
        read(text)


def test_srsue_adds_carriers_cuts_idle_time_and_keeps_short_outages(read):
    rates = [0, 4, 0, 2, 0, 0, 0, 6]
    rows = "".join(
        f"{1000 * second};0;300;{5 * bool(rate)};9;{rate * 250_000}\n"
        f"{1000 * second};0;640000;{20 * bool(rate)};140;{rate * 750_000}\n"
        for second, rate in enumerate(rates, start=1)
    )
    trace = read(f"time;cc;earfcn;dl_mcs;dl_snr;dl_brate\n{rows}#eof\n")
    assert (trace.rate_mbps.tolist(), trace.dropped) == ([4, 0, 2, 6], {"idle periods": 4})
    np.testing.assert_equal(trace.link["mcs"], [20, np.nan, 20, 20])


def recording(rates_mbps):
    rows = [
        summarise([LinkSample(0, 0.1, receive_rate_mbps=r, mcs=9) for r in ticks], 2e9 + second)
        for second, ticks in enumerate(rates_mbps)
    ]
    return "\n".join([HEADER, *(row.as_csv() for row in rows)])


def test_a_recording_keeps_only_the_time_when_the_link_was_loaded(read):
    burst = [50] + [0] * 9
    trace = read(recording([burst, [4] * 10, [0] * 10, [6] * 10, burst, burst, burst, [8] * 10]))
    assert (trace.format, trace.rate_mbps.tolist()) == ("linkwise", [4, 0, 6, 8])
    assert trace.dropped == {"rows when the link was not loaded": 4}
    with pytest.raises(InputError, match="never loaded"):
        read(recording([burst, burst]))


def test_a_recording_from_a_newer_release_is_refused(read):
    with pytest.raises(InputError, match="newer release"):
        read(recording([[4], [4]]).replace("\n1,", "\n2,"))


LOG = (
    "Drive 3\nWhen (ms);Down;MCS;Lat\n1000;250,5;7;1\n3000;500;99;1\n2000;125;8;1\n99000;125;9;1\n"
)


def test_any_csv_is_read_through_a_mapping_and_early_columns_are_delayed(read):
    trace = read(LOG, "time=when (ms):ms, rate=down:kB/s, mcs=MCS, delay_s=1")
    assert (trace.period_s.tolist(), trace.dropped) == ([1] * 4, {"gaps in logging": 1})
    assert trace.rate_mbps == pytest.approx([2.004, 1, 4, 1])
    np.testing.assert_equal(trace.link["mcs"], [np.nan, 7, 8, np.nan])


def test_a_csv_with_our_own_column_names_needs_no_mapping(read):
    trace = read("note,time_s,rate_mbps,cqi\na,1,3,7\nb,2,5,8\n")
    assert (trace.mean_mbps, trace.link["cqi"].tolist()) == (4, [7, 8])


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        (None, "--columns"),
        ("time=when (ms)", "both time and rate"),
        ("time=when (ms),rate=up", "no header row"),
        ("time=when (ms),rate=down:furlongs", "furlongs"),
        ("time=when (ms),rate=down,lat=Lat", "lat=Lat"),
        ("time=when (ms),rate=down,delay_s=-1", "delay_s"),
    ],
)
def test_a_wrong_mapping_is_refused_by_name(read, columns, named):
    with pytest.raises(InputError, match=named):
        read(LOG, columns)


def test_a_point_that_may_group_thousands_is_refused_and_a_plain_decimal_is_not(read):
    with pytest.raises(InputError, match=r"line 3.*'1.757' may mark decimals or thousands"):
        read("Timestamp;DL_bitrate\n1;850\n2;1.757\n")
    assert read("Timestamp;DL_bitrate\n1;850\n2;1150.0\n").mean_mbps == 1


def test_a_first_row_without_a_time_is_reported_as_dropped(read):
    assert read("n/a 4\n1 2\n2 3\n").dropped == {"rows without a time": 1}


def test_unix_milliseconds_and_a_spreadsheet_error_in_an_unused_column_change_nothing(read):
    rows = "#DIV/0!,1600000000000,4,7\n1,1600000001000,6,9\n"
    trace = read(f"lat,Seconds_since_epoch,Throughput,pcell_mcs\n{rows}")
    assert (trace.mean_mbps, trace.link["mcs"][1], trace.recorded_at_s) == (5, 7, 1.6e9)
    assert read("1600000000000 1\n1600000002000 3\n").duration_s == 2


DATED = "2024-03-01 10:00:01,4\n2024-03-01 10:00:02,4\n"


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("timeMs,rateKbps\n0,4000\n2000,4000\n", None),
        ("time_us,rate_kb_s\n0,4000\n2000000,4000\n", None),
        (f"time_s,rate_mbps\n{DATED}", None),
        (f"时间,速率\n{DATED}", "time=时间:ms,rate=速率"),
    ],
)
def test_units_dates_and_titles_in_other_spellings(read, text, columns):
    trace = read(text, columns)
    assert (trace.duration_s, trace.mean_mbps) == pytest.approx((2, 4))


def test_a_mapping_that_fits_two_columns_is_refused(read):
    with pytest.raises(InputError, match="two columns"):
        read("t,DL,DL %\n1,2,3\n2,2,3\n", "time=t,rate=DL %")
