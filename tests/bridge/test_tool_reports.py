"""What other tools write: iperf3, browsers, Sabre, and the six-column loggers."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from agent.cli import options
from agent.cli.main import app
from modem_bridge.errors import InputError
from modem_bridge.traces import read_trace
from offline_models.playback.video import read_video


@pytest.fixture
def read(tmp_path):
    def read_content(content, encoding="utf-8"):
        (tmp_path / "t").write_text(
            content if type(content) is str else json.dumps(content), encoding
        )
        return read_trace(tmp_path / "t")

    return read_content


def iperf_line(stream, start_s, end_s, rate, rest=""):
    return f"[{stream:>3}]{start_s:7.2f}-{end_s:<6.2f} sec  1.00 MBytes  {rate}/sec  {rest}\n"


IPERF_TEST = iperf_line(5, 0, 1, "2.00 Mbits") + iperf_line(5, 1, 2, "4000 Kbits")
IPERF_SUMMARY = iperf_line(5, 0, 2.04, "9 Mbits", "sender") + iperf_line(
    5, 0, 2, "9 Mbits", "receiver"
)
PARALLEL = "".join(
    iperf_line(stream, s, s + 1, f"{share * (s + 1)} Mbits")
    for s in range(2)
    for stream, share in ((5, 1), (7, 1), ("SUM", 2))
)


@pytest.mark.parametrize(
    ("text", "rates_mbps"),
    [
        (IPERF_TEST + IPERF_SUMMARY, [2, 4]),
        (IPERF_TEST + iperf_line(5, 0, 2, "3 Mbits"), [2, 4]),
        ((IPERF_TEST + IPERF_SUMMARY) * 2, [2, 4, 2, 4]),
        (iperf_line(5, 0, 1, "1 Gbits", "(omitted)") + IPERF_TEST, [2, 4]),
        (PARALLEL + IPERF_SUMMARY, [2, 4]),
        (IPERF_TEST.replace("5]", "5][RX-C]") + PARALLEL.replace("]", "][TX-C]"), [2, 4]),
        (IPERF_TEST.replace("[", "Tue Mar  5 09:15:00 2024 ["), [2, 4]),
        (iperf_line(5, 0, 1, "1000 KBytes") + iperf_line(5, 1, 2, "0.00 bits"), [8.192, 0]),
    ],
    ids=["summary", "unlabelled", "twice", "omitted", "parallel", "bidir", "stamped", "bytes"],
)
def test_iperf_text(read, text, rates_mbps):
    trace = read(f"Connecting to host a, port 5201\n{text}", "utf-16")
    assert trace.rate_mbps.tolist() == pytest.approx(rates_mbps)
    assert (trace.format, trace.duration_s) == ("iperf3", len(rates_mbps))


def interval(mbps, key="sum", **fields):
    return {"streams": [], key: {"seconds": 0.5, "bits_per_second": mbps * 1e6, **fields}}


IPERF_JSON = {"intervals": [interval(9, omitted=True), interval(2), interval(4)], "end": {}}


def test_iperf_json_whole_streamed_and_in_both_directions(read):
    streamed = "\n".join(json.dumps({"event": "interval", "data": interval(r)}) for r in (2, 4))
    both = [interval(9, sender=True) | interval(r, "sum_bidir_reverse") for r in (2, 4)]
    for content in (IPERF_JSON, f"warning: no\n{streamed}", {"intervals": both}):
        trace = read(content)
        assert (trace.rate_mbps.tolist(), trace.duration_s, trace.notes) == ([2, 4], 1, ())
    assert "-R" in read({"intervals": [interval(2, sender=True)]}).notes[0]


def entry(start_s, size_bytes=375_000, kind="video/mp4", path="a", wait_ms=0, **response):
    return {
        "startedDateTime": f"2024-03-05T10:15:{start_s:02}+01:00",
        "request": {"url": f"https://secret.example/{path}"},
        "response": {
            "status": 200,
            "bodySize": size_bytes,
            "content": {"mimeType": kind},
            **response,
        },
        "timings": {"blocked": -1, "wait": wait_ms, "receive": 1000},
    }


def har(*entries):
    return {"log": {"entries": list(entries)}}


def test_a_har_adds_parallel_downloads_and_cuts_pauses_and_all_that_is_no_measurement(read):
    trace = read(
        har(
            entry(30, kind="application/octet-stream", path="1.m4s?k=1", wait_ms=500),
            entry(0),
            entry(0, 125_000, "audio/mp4"),
            entry(5, kind="image/png"),
            entry(6, kind="audio/x-mpegURL"),
            entry(7, _transferSize=0),
            entry(8, status=404),
            entry(9, 900),
        )
    )
    assert (trace.period_s.tolist(), trace.rate_mbps.tolist()) == ([1, 0.5, 1], [4, 3, 3])
    assert (trace.samples, sum(trace.dropped.values()), trace.recorded_at_s) == (3, 6, 1709630100)
    assert "secret" not in repr(trace)


SABRE = [
    {"duration_ms": 3000, "bandwidth_kbps": 2000},
    {"duration_ms": 1000, "bandwidth_kbps": "6000"},
]
VIDEO = {
    "segment_duration_ms": 3000,
    "bitrates_kbps": [1200, 400],
    "segment_sizes_bits": [[3200, 800], [4000, 1600]],
}


def test_sabres_network_and_video(read, tmp_path):
    assert (read(SABRE, "utf-8-sig").mean_mbps, read(SABRE).duration_s) == (3, 4)
    (tmp_path / "v.json").write_text(json.dumps(VIDEO))
    assert read_video(tmp_path / "v.json").sizes_bytes.tolist() == [[100, 400], [200, 500]]
    stream = options._build_stream(video_dir=tmp_path / "v.json")
    assert (stream.segment_s, stream.segments) == (3, 2)
    assert stream.ladder.bitrates_mbps.tolist() == [0.4, 1.2]
    (tmp_path / "v.json").write_text(json.dumps(VIDEO | {"segment_sizes_bits": [[1, 2], [1]]}))
    with pytest.raises(InputError, match="segment 2"):
        read_video(tmp_path / "v.json")


@pytest.mark.parametrize("size", ["181801", "181,801", "181.801", "181 801", "181801.0"])
def test_a_segments_size_with_its_thousands_grouped(tmp_path, size):
    (tmp_path / "video_size_0").write_text(f"{size}\n950\n")
    assert read_video(tmp_path).sizes_bytes.tolist() == [[181_801], [950]]


SIX_COLUMNS = "1700000001 6000 59.8 10.7 250000 1000\n1700000004 9000 59.8 10.7 1500000 3000\n"


@pytest.mark.parametrize(
    "text",
    [
        SIX_COLUMNS,
        "1700000001;6.000;59,8;10,7;250.000;1.000\n1700000004;9.000;59,8;10,7;1.500.000;3.000\n",
        SIX_COLUMNS.replace("01 ", "01000 ").replace("04 ", "04000 "),
        "unix;clock;lat;lon;bytes;ms\n" + SIX_COLUMNS.replace(" ", ";").replace(".", ","),
    ],
)
def test_six_columns(read, text):
    trace = read(text)
    assert (trace.period_s.tolist(), trace.rate_mbps.tolist()) == ([1, 3], [2, 4])
    assert trace.recorded_at_s == 1700000001


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (IPERF_SUMMARY, "no intervals"),
        ({"intervals": [], "error": "unable to connect"}, "failed.*unable to connect"),
        ({"intervals": [interval(2), interval(-1)]}, "interval 2"),
        (har(entry(0, kind="text/html")), "no media download"),
        ([SABRE[0], {"duration_ms": None, "bandwidth_kbps": 1}], "period 2"),
        (VIDEO, "--video"),
        (json.dumps(SABRE)[:-9], "not valid JSON.*line 1"),
        ("[" * 100_000, "not valid JSON"),
        ("1 2 3 4 5 6\n2 3 4 5 6 7\n", "not a known trace format"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_report_without_a_trace_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


SAMPLES = [
    IPERF_TEST + IPERF_SUMMARY,
    SIX_COLUMNS,
    *map(json.dumps, (IPERF_JSON, har(entry(0), entry(1)), SABRE)),
    "time,throughput,snr\n2024-03-05 09:15:00 CST,3,1\n2024-03-05 09:15:01 CST,4,2\n",
]


@pytest.mark.filterwarnings("error")
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.floats(0, 1), st.text('0189,.;-e"[]{} \n:', max_size=3)), max_size=3),
)
def test_a_mangled_report_gives_a_trace_or_a_clear_error(tmp_path_factory, text, edits):
    for place, insertion in edits:
        at = int(place * len(text))
        text = text[:at] + insertion + text[at + 1 :]
    path = tmp_path_factory.getbasetemp() / "mangled-report"
    path.write_text(text)
    try:
        assert read_trace(path).mean_mbps > 0
    except InputError as error:
        assert str(path) in str(error)


def test_trace_show_says_which_column_and_unit_it_took(tmp_path, caplog):
    (tmp_path / "t").write_text("SNR,throughput,Time (min)\n9,3,0\n9,3,1\n")
    command = ["trace", "show", str(tmp_path / "t")]
    assert "Time (min), as min" in CliRunner().invoke(app, command).stdout
    report = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)
    assert report["columns"]["rate"] == {"column": "throughput", "unit": "Mbit/s"}
    assert report["columns"]["sinr_db"]["column"] == "SNR"
    assert "assumed" in report["notes"][0] and report["notes"][0] in caplog.text
