"""Live streams, whose windows slide in real time."""

import re
import time
from datetime import UTC, datetime
from urllib.parse import urljoin

import httpx
import pytest
import streams
from clips import FPS, FRAMES, assert_whole, decode
from origins import Origin, ScriptedDaemon, proxied
from support import wait_for

pytestmark = pytest.mark.slow


def slide(origin, names, newest, window=4):
    """Lists the `window` segments up to `newest()`, with no discontinuity sequence."""

    def live(text):
        head, entries = (
            text[: text.index("#EXTINF")],
            re.findall(r"(?s)(?:#EXT-X-DISCONTINUITY\n)?#EXTINF.*?\n[^#]+", text),
        )

        def playlist(_):
            stop = min(newest(), len(entries))
            first = max(stop - window, 0)
            top = re.sub(r"SEQUENCE:\d+", f"SEQUENCE:{500 + first}", head).replace(
                "#EXT-X-PLAYLIST-TYPE:VOD\n", ""
            )
            return top + "".join(entries[first:stop]) + "#EXT-X-ENDLIST\n" * (stop == len(entries))

        return playlist

    for name in names:
        origin.files[name] = live(origin.files[name].decode())


@pytest.mark.parametrize("make", [streams.ts, streams.fmp4], ids=["ts", "separate sound"])
def test_live_hls_starts_three_segments_back_and_plays_to_its_end(make):
    daemon = ScriptedDaemon()
    with Origin(make()) as origin:
        # The stream grows as the picture is fetched, so a slow machine cannot fall behind.
        slide(
            origin,
            [n for n in origin.files if re.match(r"r\d.m3u8|media_3", n)],
            lambda: 4 + max(len(daemon.reports) - 2, 0),
            window=6,
        )
        with proxied(streams.address(origin), daemon) as playback:
            seen = decode(playback.url, live_start_index="0")
    assert_whole(seen, range(FPS, FRAMES))
    assert len(set(seen.heights)) == 3
    assert daemon.opened.segments is None and daemon.opened.buffer_target_s == 2


def test_a_discontinuity_that_slides_out_of_the_window_keeps_the_timeline():
    daemon = ScriptedDaemon()
    with Origin(streams.twice(streams.ts())) as origin:
        slide(origin, [f"r{n}.m3u8" for n in range(3)], lambda: 8 + max(len(daemon.reports) - 1, 0))
        with proxied(streams.address(origin), daemon) as playback:
            seen = decode(playback.url, live_start_index="0")
    assert_whole(seen, [*range(5 * FPS, FRAMES), *range(FRAMES)])


def test_after_a_pause_longer_than_the_window_it_goes_on_at_the_present(caplog):
    newest = [3]
    with Origin(streams.twice(streams.ts())) as origin, httpx.Client(trust_env=False) as client:
        slide(origin, [f"r{n}.m3u8" for n in range(3)], lambda: newest[0])
        with proxied(streams.address(origin)) as playback:

            def listed():
                return re.findall(
                    r"video/\S+", client.get(urljoin(playback.url, "video.m3u8")).text
                )

            first = listed()
            assert all(client.get(urljoin(playback.url, name)).content for name in first)
            newest[0] = 14
            later = wait_for(lambda: [name for name in listed() if name not in first])
            assert client.get(urljoin(playback.url, later[-1])).content
    assert not origin.asked(r"-[67]\.ts") and origin.asked(r"-5\.ts")


@pytest.mark.parametrize("timeline", [False, True], ids=["template", "timeline"])
def test_live_dash_follows_the_clock(timeline):
    with Origin(streams.dash_timeline() if timeline else streams.dash_template()) as origin:
        static, began_s = origin.files["m.mpd"].decode(), time.time() - 5.1
        began = datetime.fromtimestamp(began_s, UTC).isoformat().replace("+00:00", "Z")
        live = static.replace(
            'type="static"',
            f'type="dynamic" availabilityStartTime="{began}" timeShiftBufferDepth="PT30S"',
        )
        live = re.sub(r'mediaPresentationDuration="\w+\.\dS"', "", live)

        def manifest(_):
            whole = int(time.time() - began_s)
            return static if whole >= 8 else live.replace('r="7"', f'r="{whole - 1}"')

        def too_early(request):
            number = re.search(r"stream[012]-(\d+)", request.name)
            return 404 if number and int(number[1]) > time.time() - began_s else None

        origin.files["m.mpd"], origin.gate = manifest, too_early
        with proxied(streams.address(origin)) as playback:
            seen = decode(playback.url, live_start_index="0")
    assert 2 * FPS <= seen.numbers[0] <= 5 * FPS
    assert_whole(seen, range(seen.numbers[0], FRAMES))
    assert len(origin.asked("stream[012]-")) == len(seen.numbers) // FPS  # none asked too early
