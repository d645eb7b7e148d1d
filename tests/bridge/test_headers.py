"""Titles, units, dates and absurd results. The usual file holds 3 Mbit/s for 12 s."""

import gzip
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from modem_bridge import text
from modem_bridge.errors import InputError
from modem_bridge.traces import read_trace, read_traces
from modem_bridge.traces.cells import parse_numbers, parse_times_s

RATES_MBPS = [3, *[2, 3, 4, 3] * 3]
XCAL_RATE = "Smart Phone Smart Throughput Mobile Network DL Throughput"
UNIX_S = 1709630100  # 2024-03-05 09:15:00 UTC


@pytest.fixture
def read(tmp_path):
    def read_text(content, columns=None):
        (tmp_path / "t").write_bytes(content.encode())
        return read_trace(tmp_path / "t", columns)

    return read_text


def table(header, row=lambda s, mbps: f"{s},{mbps}"):
    return "\n".join([header, *(row(s, mbps) for s, mbps in enumerate(RATES_MBPS))])


def assert_usual(trace, duration_s=12):
    assert (trace.duration_s, trace.mean_mbps) == pytest.approx((duration_s, 3), rel=1e-4)


RATE_TITLES = {
    1: "rate_mbps|Mbit/s|Throughput [Mb/s]|DL MBPS|megabits per second|Débit (Mbit/s)|bw_mbit|"
    "DLThroughputMbps|Speed (Mbps)|throughput|Bandwidth|download|速率\uff08Mbps\uff09",
    1e3: "Kbits/sec|throughput_kbit|ratekbps|rateKbps|kb/s|Bit rate (kbit/s)|kbit_per_s|KBit/Sek|"
    "kilobits per second|rate_kbits|Durchsatz in kbit/s|kbit s-1",
    1e6: "bps|bits_per_second|bitsPerSecond|rate (b/s)|throughput_bits",
    1e-3: "Gbps|rate (Gbit/s)",
    1e6 / 8: "bytes/s|Bps|bytes_per_sec|rx (B/s)|throughput_bytes",
    1e3 / 8: "kB/s|KBps|KBytes/sec|rate_KB|ko/s",
    1 / 8: "MB/s|megabytes per second",
    1e6 / 8 / 1024: "KiB/s",
    60: "Mbit/min",
}


@pytest.mark.parametrize(
    ("title", "per_mbps"), [(t, f) for f, titles in RATE_TITLES.items() for t in titles.split("|")]
)
def test_a_rate_is_read_in_its_titles_unit_wherever_its_column_stands(read, title, per_mbps):
    assert_usual(read(table(f"time,{title}", lambda s, r: f"{s},{r * per_mbps:.12g}")))
    assert_usual(read(table(f"{title},id,time", lambda s, r: f"{r * per_mbps:.12g},7,{s}")))


@pytest.mark.parametrize(
    ("title", "per_s"),
    [
        *((title, 1) for title in ("t", "Seconds", "elapsed", "Zeit (s)", "Time [sec]", "x")),
        *((title, 1e3) for title in ("ms", "timeMs", "timems", "Time in milliseconds", "t/ms")),
        *((title, 1 / 60) for title in ("time (min)", "Minutes", "elapsed_min")),
        ("Time (\u00b5s)", 1e6),
        ("timestamp_ns", 1e9),
        ("time [h]", 1 / 3600),
    ],
)
def test_a_time_is_read_in_its_titles_unit(read, title, per_s):
    assert_usual(read(table(f"{title},Mbps", lambda s, r: f"{s * per_s:.12g},{r}")))


@pytest.mark.parametrize(
    "header",
    [
        "time_ms rate_kbps",
        "# time (ms)  rate (kbit/s)",
        "time in ms rate in kbps",
        "time_ms,rate_kbps",
        "time rate\nms kbit/s",
        "Bus ride, capped at 5 Mbit/s\n# Times in ms, and all rates in kbit/s.\n#",
    ],
)
def test_units_above_rows_with_spaces(read, header):
    assert_usual(read(table(header, lambda s, r: f"{s}000 {r}000")))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,rate\nms,kbit/s", lambda s, r: f"{s}000,{r}000"),
        ('time,"rate,\n(kbps)"', lambda s, r: f"{s},{r}000"),
        ("time,rate", lambda s, r: f"{s} s,{r} Mbit/s" if s % 2 else f"{s} s,{r}000 kbit/s"),
        ("time,rate,unit", lambda s, r: f"{s},{r}00.0e1,kbps"),
        ("time;kbps", lambda s, r: f"{s};{r}.000,0"),
        ("time;bps", lambda s, r: f"{s};{r}.000.000"),
        ("time;kbps", lambda s, r: f"{s};{r}\u202f000"),
        ("time,up_mbps,down_mbps", lambda s, r: f"{s},9,{r}"),
        ("time,bitrate_kbps,throughput_mbps,loss_rate", lambda s, r: f"{s},750,{r},0.1"),
        ("download_time_s,time,throughput", lambda s, r: f"1,{s},{r}"),
        ("Date,Time,Mbps", lambda s, r: f"2024-03-05,9:15:{s:02},{r}"),
        ("time,value", lambda s, r: f"{s},{r}"),
        ("Bus ride,\nExported,2024-03-05", lambda s, r: f"{s},{r}"),
        ("sep=,", lambda s, r: f"{s},{r}"),
        ("Bus ride", lambda s, r: f"{s} {r}"),
        ("", lambda s, r: f"2024-03-05 09:15:{s:02},{r}"),
    ],
)
def test_other_ways_to_lay_a_table_out(read, header, row):
    assert_usual(read(table(header, row)))


@pytest.mark.parametrize(
    "title",
    [
        "latency_ms",
        "rtt",
        "ping (ms)",
        "RSRP",
        "loss_rate",
        "frame_rate",
        "speed",
        "bandwidth_mhz",
        "buffer_s",
        "bytes",
        "size_kB",
        "rx_bytes",
        "download_time",
        "humidity",
        "throughput (pkts/s)",
    ],
)
def test_another_quantity_is_no_rate(read, title):
    with pytest.raises(InputError, match=r"no column is a rate.*--columns"):
        read(table(f"time_s,{title}"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("time latency_ms", lambda s, r: f"{s} {r}"), "no column is a rate"),
        (table("distance_km,rate_mbps"), "no column is a time"),
        (table("duration_ms,bandwidth_kbps"), "no column is a time"),
        (table("time,lte_mbps,wifi_mbps", lambda s, r: f"{s},{r},1"), "'lte_mbps' or 'wifi_mbps'"),
        (table("time,RATE (KB/S)"), "not understood"),
        (table("time,rate_kb"), "not understood"),
        (table("time,throughput (x1000 bps)"), "not understood"),
        (table("time (ticks),Mbps"), "not understood"),
        (table("time,throughput", lambda s, r: f"{s},{r}00"), "no unit.*--columns"),
        (table("time,Mbps", lambda s, r: f"{s}000,{r}"), "s or ms"),
        (table("time;kbps", lambda s, r: f"{s};{r}.250"), "decimals or thousands"),
        (table("time\tkbps", lambda s, r: f"{s}\t{r},250"), "decimals or thousands"),
        (table("time,kbps", lambda s, r: f"{s},{r}.250"), "decimals or thousands"),
        (table("ms;Mbps", lambda s, r: f"{s + 1}.000;{r}"), "decimals or thousands"),
        (table("time,Mbps", lambda s, r: f"{s / 86400},{r}"), "only 0.14 ms"),
        (table("time,Mbps", lambda s, r: f"{s},{r}0000"), "no radio gives"),
        (table("time,Mbps", lambda s, r: f"{s},{r - 3}"), "line 3: the rate"),
        (table("time,Mbps", lambda s, r: f"2024-03-05 09:15,{r}"), "lost its seconds"),
        (table("", lambda s, r: f"{r} {s}"), "time=2,rate=1"),
        ("throughput\n3\n3\n4\n", "only column"),
        (table("Timestamp,NetworkTech,Level", lambda s, r: f"{s},4G,-95"), "G-NetTrack.*no rate"),
    ],
    ids=lambda value: value.split("\n")[0][:30],
)
def test_what_is_unclear_or_absurd_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(("median", "fits"), [(199, True), (200, False)])
def test_mbps_is_assumed_only_where_nothing_else_fits_and_that_is_said(read, median, fits):
    content = table("time,throughput", lambda s, _: f"{s},{median}")
    if fits:
        assert "Mbit/s is assumed" in read(content).notes[0]
    else:
        with pytest.raises(InputError, match="no unit"):
            read(content)
    assert read(content, "time=time,rate=throughput:kbps").notes == ()


def test_a_bare_file_with_unlikely_values_is_read_with_a_warning_given_once(tmp_path, caplog):
    for name in "ab":
        (tmp_path / name).write_text(table("", lambda s, r: f"{s}000 {r}000"))
    assert read_traces([tmp_path])[0].mean_mbps == 3000
    assert [" and 1 more: " in line for line in caplog.messages] == [True, True]
    assert read_trace(tmp_path / "a", "time=1:ms,rate=2:kbps").mean_mbps == 3


def test_a_mapping_takes_the_titles_units_unless_it_gives_its_own(read):
    content = table("When (ms),Down (kbit/s)", lambda s, r: f"{s}000,{r}000")
    assert_usual(read(content, "time=When (ms),rate=Down (kbit/s)"), 13)
    trace = read(content, "time=When (ms),rate=Down (kbit/s):kB/s")
    assert (trace.mean_mbps, trace.columns["rate"]) == (24, ("Down (kbit/s)", "kB/s"))


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-05T09:15:00Z",
        "2024-03-05 03:15:00 CST",
        "2024-03-05 10:15:00.000 CET",
        "2024-03-05 14:45:00+05:30",
        "2024-03-05 03:15:00 -0600 CST",
        "2024/3/5 11:15:00 GMT+2",
        "2024-03-05T10:15:00+01:00[Europe/Paris]",
        "Tue Mar  5 04:15:00 EST 2024",
        "Tue, 05 Mar 2024 09:15:00 GMT",
        "March 5, 2024 9:15:00 AM",
        "05-Mar-24 09:15:00",
        "5.3.2024, 09:15:00",
        "20240305T091500Z",
        "20240305091500",
    ],
)
def test_dates_in_other_spellings(spelling):
    np.testing.assert_equal(parse_times_s([spelling, "Total"]), [UNIX_S, np.nan])


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-03-10 01:59:59 CST", "2024-03-10 03:00:00 CDT"],
        ["2024-03-05 11:59:59 PM XYZ", "2024-03-06 12:00:00 AM XYZ"],
        ["23:59:59", "0:00:00"],
        ["59:59.5", "00:00.5"],
    ],
)
def test_a_second_across_a_turn_of_the_clock(cells):
    assert np.diff(parse_times_s(cells)) == [1]


@pytest.mark.parametrize(
    "stamp",
    [lambda s: f"{s / 86400 + 25569:.8f}", lambda s: f"{s}000000", lambda s: f"{s}000000000"],
    ids=["spreadsheet", "us", "ns"],
)
@pytest.mark.parametrize("header", ["", "time,Mbps", f"TIME_STAMP,{XCAL_RATE} [Mbps]"])
def test_a_clock_is_known_by_its_size_in_every_table(read, header, stamp):
    trace = read(table(header, lambda s, r: f"{stamp(UNIX_S + s)},{r}"))
    assert trace.recorded_at_s == UNIX_S
    assert_usual(trace, 6.5 if "STAMP" in header else 12)


@pytest.mark.parametrize("glitch", [17_000, 4_294_967_295, 2_500])
@pytest.mark.parametrize("header", ["", "time,Mbps", f"TIME_STAMP,{XCAL_RATE} [Mbps]"])
def test_one_glitch_is_dropped_and_counted(read, header, glitch):
    trace = read(table(header, lambda s, r: f"{s},{glitch if s == 6 else r}"))
    assert (trace.mean_mbps, trace.dropped["samples with an impossible rate"]) == (3, 1)


def test_a_gigabit_peak_on_a_fast_link_is_no_glitch(read):
    assert read(table("", lambda s, r: f"{s},{3500 if s == 6 else r * 100}")).dropped == {}


def test_known_formats_heed_another_unit_in_a_title(read):
    xcal = table(f"TIME_STAMP,{XCAL_RATE} [kbps]", lambda s, r: f"{s / 2},{r}000")
    assert_usual(read(xcal), 6.5)
    titles = "Timestamp,NetworkTech,Level (dBm),Qual,LTERSSI,DL_bitrate (Mbps)"
    trace = read(table(titles, lambda s, r: f"{s},{'4G' if s else '3G'},-95,-11,-66,{r}"))
    assert_usual(trace, 13)
    levels = {field: (np.isnan(each[0]), each[1]) for field, each in trace.link.items()}
    assert levels == {"rsrp_dbm": (True, -95), "rsrq_db": (True, -11), "rssi_dbm": (True, -66)}


def test_runs_pasted_end_to_end_are_ordered_and_never_blended(read):
    runs = [(500, 3), (0, 1), (5, 2)]
    rows = [f"{start_s + s},{mbps},x" for start_s, mbps in runs for s in range(20)]
    trace = read("\n".join(["time,Mbps,note", *rows]))
    assert trace.rate_mbps.tolist() == [1] * 19 + [2] * 20 + [3] * 20


@pytest.mark.parametrize("row", ["{},{},a\r\n", '{},"{}","a\né"\r\n', "{},{},é\r\n\r\n"])
def test_pieces_of_any_size_give_one_trace_and_the_right_line(read, monkeypatch, row):
    monkeypatch.setattr(text, "_PIECE_BYTES", 61)
    content = "time,Mbps,note\r\n" + "".join(row.format(s, s % 7) for s in range(200))
    assert read(content).rate_mbps.tolist() == [s % 7 for s in range(1, 200)]
    with pytest.raises(InputError, match=f"line {content.count(chr(10)) + 1}, column Mbps"):
        read(content + "200,fast,a")


def test_a_file_that_swells_is_refused_without_being_held(tmp_path):
    (tmp_path / "t").write_bytes(gzip.compress(b"0 1\n" * 2**20) * 10)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"limit of .* bytes"):
        text.read_bytes(tmp_path / "t", 2**25)
    with pytest.raises(InputError, match=r"limit of .* lines"):
        read_trace(tmp_path / "t")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 2**24


@pytest.mark.slow
@given(
    st.lists(st.integers(0, 10**10), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'.", "\u00a0,"]),
)
def test_grouped_numbers_with_decimals_are_read_in_any_locale(cents, marks):
    cells = [f"{each / 100:,.2f}".translate(str.maketrans(",.", marks)) for each in cents]
    assert parse_numbers(cells).tolist() == [each / 100 for each in cents]


def player_log(cycles, on_s=1, off_s=3):
    rates = ([20] * on_s + [0.01] * off_s) * cycles
    return [f"{UNIX_S + s},{mbps}" for s, mbps in enumerate(rates)]


@pytest.mark.parametrize(
    "header", ["", "time,Mbps", "Timestamp,DL_bitrate", f"TIMESTAMP,{XCAL_RATE}"]
)
def test_a_players_bursts_are_noted_and_a_few_outages_are_not(read, header):
    def is_noted(rows):
        return any("on-off" in note for note in read("\n".join([header, *rows])).notes)

    assert is_noted(player_log(10, off_s=7))
    assert not is_noted(player_log(3))
    assert not is_noted(player_log(10, on_s=30))


@pytest.mark.slow
def test_real_gaming_logs_are_noted_and_full_buffer_ones_are_not(data_dir):
    assert all("on-off" in trace.notes[0] for trace in read_traces([data_dir / "wheels-gaming"]))
    sets = "wheels-dl/verizon/trial_1*", "icellspeed/ATT/loc_15/default/*1*", "ucc-4g/bus/*"
    for pattern in sets:
        assert {trace.notes for trace in read_traces(data_dir.glob(pattern))} == {()}


def test_real_drives_keep_every_row(data_dir):
    traces = read_traces([data_dir / "leo-drive"])
    assert [round(trace.duration_s / 3600, 1) for trace in traces] == [9.6, 7.3, 12.8]
    assert [np.median(trace.rate_mbps) for trace in traces] == pytest.approx(
        [57.7, 15.4, 59.8], abs=0.1
    )
