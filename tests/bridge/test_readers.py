import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from modem_bridge.errors import InputError
from modem_bridge.text import read_bytes
from modem_bridge.traces import join_traces, read_trace, read_traces

PLAIN = "0.0 9.5\n1.0 2.5\n3.0 4.0\n4.5 0.0\n"
ICELLSPEED = """\
grid_lat,pcell_cid,seconds_since_epoch,throughput,pcell_tbs,scell_1_tbs,pcell_sum_nRB,pcell_mcs,pcell_snr
40.1,7,1600000000,10.5,20.0,1.5,50000,11,5.5
40.1,7,1600000001,20.0,30.0,2.0,60000,None,6.5
40.1,7,1600000002,30.0,0.0,0.0,0,13,7.5
40.1,7,1600000003,40.0,44.0,0.0,80000,14,8.5
40.1,7,1600000009,50.0,55.0,0.0,90000,15,9.5
"""
GNETTRACK = """\
Timestamp,Longitude,CellID,NetworkMode,RSRP,SNR,CQI,DL_bitrate,State
2020.03.25_10.00.00,-8.1,2,LTE,-100,4.0,7,2000,D
2020.03.25_10.00.00,-8.1,2,LTE,-100,4.0,7,4000,D
2020.03.25_10.00.01,-8.1,2,LTE,-200,5.0,-,0,D
2020.03.25_10.00.02,-8.1,2,LTE,-90,6.0,9,0,I
2020.03.25_10.00.30,-8.1,2,HSPA+,-70,-,-,1500,D
"""
XCAL_RATE = "Smart Phone Smart Throughput Mobile Network DL Throughput [Mbps]"


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path)

    return read_content


def assert_same(trace, clean):
    np.testing.assert_allclose(trace.period_s, clean.period_s)
    np.testing.assert_allclose(trace.rate_mbps, clean.rate_mbps)
    np.testing.assert_equal(trace.link, clean.link)


def test_a_two_column_rate_holds_for_the_period_that_ends_at_its_time(read):
    trace = read(PLAIN)
    assert trace.period_s.tolist() == [1, 2, 1.5]
    assert trace.rate_mbps.tolist() == [2.5, 4, 0]
    assert (trace.samples, trace.duration_s) == (4, 4.5)
    assert trace.mean_mbps == pytest.approx(10.5 / 4.5)


def test_unix_times_are_a_date_and_not_a_lead_in(read):
    trace = read("1600000000 1\n1600000002 3\n")
    assert (trace.recorded_at_s, trace.lead_in_s, trace.duration_s) == (1600000000, 0, 2)


def test_a_header_may_name_other_units(read):
    trace = read("time_ms,rate_kbps\n0,0\n2000,1500\n")
    assert (trace.duration_s, trace.mean_mbps) == (2, 1.5)


def test_icellspeed_radio_values_are_delayed_by_one_second(read):
    trace = read(ICELLSPEED)
    assert trace.rate_mbps.tolist() == [10.5, 20, 30, 40, 50]
    nan = np.nan
    np.testing.assert_equal(trace.link["mac_rate_mbps"], [nan, 21.5, 32, nan, nan])
    np.testing.assert_equal(trace.link["prb"], [nan, 50, 60, nan, nan])
    np.testing.assert_equal(trace.link["mcs"], [nan, 11, nan, 13, nan])
    assert trace.duration_s == 5  # the gap in logging is no outage
    assert trace.dropped == {"gaps in logging": 1}


def test_gnettrack_keeps_outages_and_drops_idle_time_and_sentinels(read):
    trace = read(GNETTRACK)
    assert trace.rate_mbps.tolist() == [3, 0, 1.5]
    np.testing.assert_equal(trace.link["rsrp_dbm"], [-100, np.nan, np.nan])
    assert trace.dropped["idle rows"] == 1


def test_xcal_delays_lte_sums_and_cuts_pauses_but_not_short_outages(read):
    rates = [0, 8, 8, 0, 8, *[0] * 6, 4, 0]
    rows = [f"{100 + 0.5 * index},{rate},," for index, rate in enumerate(rates)]
    rows += ["100.0,,7,2", "101.0,,5,", 'Max,"9\n9",,']
    header = "LTE KPI PCell MAC DL Throughput[Mbps],LTE KPI SCell[1] MAC DL Throughput[Mbps]"
    trace = read("\n".join([f"TIME_STAMP,{XCAL_RATE},{header}", *rows]))
    assert trace.rate_mbps.tolist() == [8, 8, 0, 8, 4]
    np.testing.assert_equal(trace.link["mac_rate_mbps"][:3], [np.nan, 9, 9])


def european(text):
    header, body = text.split("\n", 1) if text[0].isalpha() else ("", text)
    return (
        f"{header.replace(',', ';')}\n{body.replace(',', ';').replace(' ', ';').replace('.', ',')}"
    )


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: f"Mesur\u00e9 \u00e0 Gen\u00e8ve\n{text}".encode("cp1252"),
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "comments": lambda text: f"# recorded, by us\n{text}# the end\n",
    "capitals": str.upper,
    "tabs": lambda text: text.replace(",", "\t").replace(" ", "\t"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("clean", [PLAIN, ICELLSPEED, GNETTRACK], ids=["plain", "icell", "gnet"])
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, clean, way):
    assert_same(read(SAVED_AS[way](clean)), read(clean))


@pytest.mark.parametrize("clean", [PLAIN, ICELLSPEED], ids=["plain", "icell"])
def test_semicolons_and_decimal_commas(read, clean):
    assert_same(read(european(clean)), read(clean))


@pytest.mark.parametrize("spelling", ["2020-03-25 ", "25/03/2020 ", "3/25/2020 ", "25.03.2020 "])
def test_other_date_spellings(read, spelling):
    assert read(GNETTRACK.replace("2020.03.25_", spelling)).recorded_at_s == 1585130400


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("0 5\n", "empty"),
        (ICELLSPEED.split("\n")[0], "empty"),
        ("0 0\n1 0\n2 0\n", "all zero"),
        ("0 7\n1 0\n", "all zero"),
        ("0 1\n1 -2\n", "line 2"),
        ("0 1\n1 nan\n", "line 2"),
        ("0 1\n1 inf\n", "line 2"),
        ("0 1\n1 2\nthree\n", "line 3"),
        ("0 1\n1 5000000\n", "Mbit/s"),
        ("Dear diary\n", "not a known trace format"),
        (b"\x89PNG\0\0\1", "not a text file"),
        (gzip.compress(b"0 1\n1 2\n", mtime=0)[:-6], "damaged gzip"),
        (ICELLSPEED.replace("20.0,30.0", "fast,30.0"), "line 3, column throughput"),
        (GNETTRACK.replace("2020.03.25_", "01/02/2020 "), "day or month first"),
        (GNETTRACK.replace("2000", '"2,000"'), "decimals or thousands"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(read, content, cause):
    with pytest.raises(InputError, match=f"trace: .*{cause}"):
        read(content)


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path):
    path = tmp_path / "large.gz"
    path.write_bytes(gzip.compress(bytes(10_001)))
    assert len(read_bytes(path, 10_001)) == 10_001
    with pytest.raises(InputError, match="limit"):
        read_bytes(path, 10_000)


def test_a_folder_skips_notes_with_a_warning_and_joins_in_time_order(tmp_path, caplog):
    (tmp_path / "SOURCE.md").write_text("# Notes\nMeasured on a bus.")
    (tmp_path / "a").write_text("1600000100 0\n1600000101 2\n")
    (tmp_path / "b").write_text("1600000000 0\n1600000001 1\n")
    assert join_traces(read_traces([tmp_path])).rate_mbps.tolist() == [1, 2]
    assert "SOURCE.md" in caplog.text


@pytest.mark.slow
@given(
    st.sampled_from([PLAIN, ICELLSPEED, GNETTRACK]),
    st.lists(
        st.tuples(st.floats(0, 1), st.text('0123456789,.;-e"# \n\t:', max_size=4)), max_size=5
    ),
)
def test_a_mangled_file_gives_a_usable_trace_or_a_clear_error(tmp_path_factory, text, edits):
    for place, insertion in edits:
        at = int(place * len(text))
        text = text[:at] + insertion + text[at + 1 :]
    path = tmp_path_factory.getbasetemp() / "mangled"
    path.write_text(text)
    try:
        assert 0 < read_trace(path).mean_mbps < np.inf
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.slow
def test_real_icellspeed_mac_rate_lines_up_with_its_own_second(data_dir):
    trace = join_traces(read_traces([data_dir / "icellspeed/ATT/loc_02"]))
    rate, mac = np.diff(trace.rate_mbps), np.nan_to_num(np.diff(trace.link["mac_rate_mbps"]))
    by_lag = {lag: np.corrcoef(np.roll(rate, -lag), mac)[0, 1] for lag in (-1, 0, 1)}
    assert max(by_lag, key=by_lag.get) == 0
