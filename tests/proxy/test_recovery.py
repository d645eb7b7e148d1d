"""Failed segments, rescues, and a daemon that goes away."""

import io
import re
import time
from urllib.parse import urljoin

import httpx
import pytest
import streams
from clips import FPS, FRAMES, HEIGHTS, assert_whole, decode
from origins import Origin, ScriptedDaemon, closed_port, proxied
from support import Rig, query, wait_for

from agent.client import Client, messages
from agent.proxy import retries
from agent.proxy.errors import StreamError

TOP_RUNG = (2,)


@pytest.fixture(autouse=True)
def brief_pauses(monkeypatch):
    monkeypatch.setattr(retries, "_ROUND_PAUSE_S", 0.01)
    monkeypatch.setattr(retries, "_PAUSE_S", 0.01)


@pytest.fixture
def origin():
    with Origin(streams.ts()) as running:
        yield running


def watched(origin, daemon=None):
    with proxied(streams.address(origin), daemon or ScriptedDaemon(TOP_RUNG)) as playback:
        return decode(playback.url), playback.summary()


def take(playback, number):
    url = urljoin(playback.url, f"video/{number}.ts")
    return httpx.get(url, trust_env=False, timeout=30).content


def cut_short(content):
    def answer(request):
        request.reply["Content-Length"] = len(content)
        return content[:500]

    return answer


@pytest.mark.slow
def test_a_segment_that_fails_once_is_fetched_again_on_its_rung(origin):
    origin.gate = lambda request: 503 if origin.asked("r2-3") == [request.name] else None
    seen, _ = watched(origin)
    assert_whole(seen)
    assert origin.asked(r"-3\.ts") == ["r2-3.ts", "r2-3.ts"]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["404", "cut short", "a web page", "empty", "a local playlist"])
def test_a_segment_that_keeps_failing_comes_from_the_next_lower_rung(origin, fault):
    origin.files["r2-3.ts"] = {
        "404": 404,
        "cut short": cut_short(origin.files["r2-3.ts"]),
        "a web page": b"<html>Please log in</html>",
        "empty": b"",
        "a local playlist": f"ffconcat version 1.0\nfile {__file__}\n",
    }[fault]
    seen, summary = watched(origin)
    assert_whole(seen)
    assert origin.asked(r"-3\.ts") == ["r2-3.ts", "r2-3.ts", "r1-3.ts"]
    assert summary.lost == 0 and not origin.asked("r2-4")  # the rung rests


def test_a_segment_that_no_rung_has_is_skipped(origin, caplog):
    origin.gate = lambda request: 404 if "-3.ts" in request.name else None
    seen, summary = watched(origin)
    assert seen.numbers == [*range(3 * FPS), *range(4 * FPS, FRAMES)]
    assert summary.lost == 1 and "a segment is skipped" in caplog.text


@pytest.mark.slow
def test_an_expired_stream_ends_with_its_cause_once_the_rest_has_been_taken(origin):
    origin.gate = lambda request: 403 if re.search(r"-[1-7]\.ts", request.name) else None
    with (
        pytest.raises(StreamError, match=r"HTTP 403.*may have expired"),
        proxied(streams.address(origin)) as playback,
    ):
        httpx.get(playback.url, trust_env=False)
        wait_for(lambda: len(origin.asked(r"-3\.ts")) == 12)  # three rungs, twice, in two rounds
        first = take(playback, 0)
        wait_for(lambda: take(playback, 0) is None)  # until it hangs up
    assert decode(io.BytesIO(first)).numbers == list(range(FPS))


@pytest.mark.slow
def test_an_outage_is_waited_out_and_loses_nothing(origin):
    port = closed_port()
    for rung in range(3):
        origin.edit(
            f"r{rung}.m3u8",
            lambda text: re.sub(r"(r\d-3.ts)", rf"http://127.0.0.1:{port}/\1", text),
        )
    with proxied(streams.address(origin)) as playback:
        parts = [take(playback, number) for number in range(3)]
        time.sleep(0.5)  # many rounds of tries
        with Origin(origin.files, port=port):
            parts += [take(playback, number) for number in range(3, 8)]
    assert_whole(decode(io.BytesIO(b"".join(parts))))


def test_a_rung_whose_playlist_fails_is_left_out(origin, caplog):
    origin.files["r0.m3u8"] = 404
    seen, _ = watched(origin, ScriptedDaemon())
    assert_whole(seen)
    assert set(seen.heights) == set(HEIGHTS[1:]) and "32p 0.10 Mbit/s is left out" in caplog.text


def test_rungs_that_are_cut_at_other_times_are_left_out(origin, caplog):
    origin.files |= {name: data for name, data in streams.uneven().items() if name[:2] == "r0"}
    seen, _ = watched(origin, ScriptedDaemon())
    assert_whole(seen)
    assert set(seen.heights) == set(HEIGHTS[1:]) and "do not line up" in caplog.text


def test_a_rung_whose_frames_belie_the_manifest_is_left_out(caplog):
    files = streams.dash_template()
    for number in range(1, 8):
        files[f"chunk-stream2-0000{number}.m4s"] = files[f"chunk-stream2-0000{number + 1}.m4s"]
    with Origin(files) as origin:
        seen, _ = watched(origin, ScriptedDaemon())
    assert_whole(seen)
    assert "does not line up with the other rungs (+1.00 s)" in caplog.text


@pytest.mark.slow
def test_a_rung_of_another_codec_is_left_out_though_the_manifest_hides_it(origin, caplog):
    origin.files |= {name: data for name, data in streams.ts("hevc").items() if name[:2] == "r2"}
    assert_whole(watched(origin, ScriptedDaemon())[0])
    assert "it holds hevc+aac, not h264+aac" in caplog.text


@pytest.mark.slow
def test_a_rescue_fetches_the_same_segment_lower_and_reports_both_downloads(origin):
    origin.bytes_per_s = lambda request: 200 if request.name == "r2-3.ts" else None
    daemon = ScriptedDaemon(
        TOP_RUNG, lambda _, now: now["elapsed_s"] > 0.5 and origin.asked(".ts")[-1] == "r2-3.ts"
    )
    seen, summary = watched(origin, daemon)
    assert_whole(seen)
    assert seen.heights[::FPS] == [32, 64, 64, 32, 64, 64, 64, 64]
    (given_up,), replaced = daemon.reports[4].abandoned, daemon.reports[4].last_download
    assert given_up.rung_id == "2" and given_up.elapsed_s > 0.5
    assert (summary.abandoned, summary.wasted_bytes) == (1, given_up.received_bytes)
    assert (replaced.rung_id, replaced.size_bytes) == ("0", len(origin.files["r0-3.ts"]))
    assert replaced.first_byte_s > 0 and replaced.duration_s == 1
    assert daemon.closed.ending == messages.ENDING_FINISHED
    assert daemon.closed.last_download.size_bytes == len(origin.files["r2-7.ts"])


def test_a_seek_drops_the_running_download_at_once(origin):
    origin.bytes_per_s = lambda request: 20 if "-1.ts" in request.name else None
    daemon = ScriptedDaemon()
    with proxied(streams.address(origin), daemon) as playback:
        take(playback, 0)
        wait_for(lambda: origin.asked(r"-1\.ts"))
        assert decode(io.BytesIO(take(playback, 6))).numbers == list(range(60, 70))
    assert (daemon.reports[2].seeked, daemon.reports[2].segment_index) == (True, 6)


@pytest.mark.slow
def test_it_fetches_no_further_ahead_than_the_buffer(origin):
    with proxied(streams.address(origin), buffer_s=2) as playback:
        time.sleep(0.2)
        assert not origin.asked(r"\.ts")  # no player has come
        httpx.get(playback.url, trust_env=False)
        wait_for(lambda: len(origin.asked(r"\.ts")) == 3)
        time.sleep(0.5)
        assert len(origin.asked(r"\.ts")) == 3


@pytest.mark.slow
def test_sizes_from_byte_ranges_reach_the_daemon():
    daemon = ScriptedDaemon()
    with Origin(streams.byte_ranges()) as origin:
        watched(origin, daemon)
    assert len(daemon.reports[0].upcoming_bytes) == 5
    assert daemon.reports[0].upcoming_bytes[1]["2"] == daemon.reports[2].last_download.size_bytes


@pytest.mark.slow
def test_a_rule_takes_over_when_the_daemon_dies_and_hands_back_when_it_returns(tmp_path, caplog):
    state_dir, parts = tmp_path / "state", []
    with (
        Origin(streams.twice(streams.ts())) as origin,
        proxied(
            streams.address(origin), lambda: Client(state_dir=state_dir, timeout_s=20), buffer_s=1
        ) as playback,
    ):
        held_at = [3]
        origin.gate = lambda _: wait_for(lambda: len(origin.asked(r"\.ts")) <= held_at[0]) and None
        with Rig(state_dir):
            parts += [take(playback, number) for number in range(3)]
        held_at[0] = 8
        parts += [take(playback, number) for number in range(3, 8)]
        assert playback.status().policy == "own rule"
        with Rig(state_dir):
            time.sleep(2.1)
            held_at[0] = 99
            parts += [take(playback, number) for number in range(8, 16)]
            assert playback.status().policy != "own rule"
    assert_whole(decode(io.BytesIO(b"".join(parts))), [*range(FRAMES)] * 2)
    assert "a rule chooses" in caplog.text and "answers again" in caplog.text
    assert query(state_dir, "SELECT count(*) FROM sessions") == [(2,)]
