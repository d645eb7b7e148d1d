"""Every kind of stream, switched at every segment, and decoded frame by frame."""

import pytest
import streams
from clips import FPS, FRAMES, HEIGHTS, assert_whole, decode
from origins import Origin, proxied

SWITCHED_HEIGHTS = [HEIGHTS[rung] for rung in (0, 2, 1, 0, 1, 2, 0, 2)]
STREAMS = {
    "ts": streams.ts,
    "ts hevc": lambda: streams.ts("hevc"),
    "other packet ids": streams.other_packet_ids,
    "own clocks": streams.own_clocks,
    "wrapping timestamps": streams.wrapping,
    "byte ranges": streams.byte_ranges,
    "aes-128": streams.encrypted,
    "fmp4": streams.fmp4,
    "fmp4 hevc": lambda: streams.fmp4("hevc"),
    "fmp4 vp9": lambda: streams.fmp4("vp9"),
    "packed sound": streams.packed_sound,
    "dash timeline": streams.dash_timeline,
    "dash times": streams.dash_times,
    "dash template": streams.dash_template,
    "dash list": streams.dash_list,
    "dash single file": streams.dash_single_file,
    "dash av1": lambda: streams.dash_timeline("av1"),
    "dash webm": streams.dash_webm,
}


def watched(files):
    with Origin(files) as origin, proxied(streams.address(origin)) as playback:
        return decode(playback.url), playback.summary()


@pytest.mark.slow
@pytest.mark.parametrize("name", STREAMS)
def test_no_frame_is_lost_or_repeated_at_a_switch_and_sound_stays_in_step(name):
    seen, summary = watched(STREAMS[name]())
    assert_whole(seen, sound=name != "dash webm")
    assert seen.heights[::FPS] == SWITCHED_HEIGHTS
    assert (summary.segments, summary.switches, summary.lost) == (8, 7, 0)
    assert summary.bitrate_mbps == pytest.approx(0.2)


def test_uneven_segments_play_and_weigh_by_their_length():
    seen, summary = watched(streams.uneven())
    assert_whole(seen)
    assert summary.bitrate_mbps == pytest.approx((0.1 + 3 * 0.3 + 0.2 + 2 * 0.1 + 0.2) / 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: streams.twice(streams.ts()),
        lambda: streams.twice(streams.fmp4()),
        streams.dash_periods,
    ],
    ids=["ts", "fmp4", "periods"],
)
def test_timestamps_that_start_again_become_one_timeline(make):
    assert_whole(watched(make())[0], [*range(FRAMES)] * 2)


def test_a_media_playlist_plays_as_the_only_rung():
    with Origin(streams.ts()) as origin, proxied(f"{origin.url}/r1.m3u8") as playback:
        assert_whole(decode(playback.url))
    assert 0.01 < playback.summary().bitrate_mbps < 0.2
