"""Reading manifests: what they mean, how people save them, and what is refused."""

import asyncio
import re
import time
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import formatdate

import clips
import pytest
from hypothesis import given
from hypothesis import strategies as st
from origins import Origin

from agent.proxy import dash, hls
from agent.proxy.errors import StreamError
from agent.proxy.fetch import Base, Fetched, Fetcher
from agent.proxy.manifest import open_stream
from agent.proxy.playlists import master_playlist
from agent.proxy.reach import Reach
from agent.proxy.tracks import MAX_SEGMENTS, Track
from agent.proxy.transport import Network

MEDIA = "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\na.ts\n#EXTINF:2.5,\nb.ts\n#EXT-X-ENDLIST\n"
TEMPLATE = '<SegmentTemplate media="$RepresentationID$/$Number%03d$.m4s" duration="4"/>'


def mpd(inner=TEMPLATE, root='mediaPresentationDuration="PT10S"', period=""):
    return (
        f'<?xml version="1.0"?>\n<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {root}>\n'
        f'<Period {period}>\n<AdaptationSet mimeType="video/mp4">\n{inner}\n'
        '<Representation id="v" bandwidth="500000" height="360"/>\n</AdaptationSet></Period></MPD>'
    )


def opened(manifest, max_height=None, **files):
    async def read(url):
        fetcher = Fetcher(url, (), Network())
        try:
            return await open_stream(fetcher, url, max_height)
        finally:
            await fetcher.aclose()

    with Origin({"m": manifest, **files}) as origin:
        origin.gate = lambda request: re.fullmatch(r"r\d+\.m3u8", request.name) and MEDIA
        return asyncio.run(read(f"{origin.url}/m"))


def listed(manifest):
    segments = opened(manifest).schedule.segments
    return [(one.resource.reference, one.start_s, one.duration_s) for one in segments]


def variants(*attributes):
    lines = (f"#EXT-X-STREAM-INF:{one}\nr{n}.m3u8\n" for n, one in enumerate(attributes))
    return "#EXTM3U\n" + "".join(lines)


@pytest.mark.parametrize("manifest", [MEDIA, mpd()], ids=["hls", "dash"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\n  " + text.replace("\n", " \n\n"),
        lambda text: ("\n" + text).encode("utf-8-sig"),
    ],
)
def test_a_manifest_reads_the_same_however_it_was_saved(manifest, save):
    assert listed(save(manifest)) == listed(manifest)


def test_a_template_ends_with_its_period():
    assert listed(mpd()) == [("v/001.m4s", 0, 4), ("v/002.m4s", 4, 4), ("v/003.m4s", 8, 2)]


def test_a_timeline_repeats_skips_and_counts_from_its_offset():
    inner = (
        '<SegmentTemplate media="$Time$-$Bandwidth$$$" timescale="10" presentationTimeOffset="100">'
        '<SegmentTimeline><S t="100" d="10" r="-1"/><S t="120" d="30"/><S t="160" d="20" r="-1"/>'
        "</SegmentTimeline></SegmentTemplate>"
    )
    times = [(100, 0, 1), (110, 1, 1), (120, 2, 3), (160, 6, 2), (180, 8, 2)]
    assert listed(mpd(inner)) == [(f"{at}-500000$", *rest) for at, *rest in times]


def test_a_live_template_goes_by_the_servers_clock_when_ours_is_wrong():
    server_s = time.time() - 3600
    began = datetime.fromtimestamp(server_s - 4002, UTC).isoformat()
    text = mpd(root=f'type="dynamic" availabilityStartTime="{began}" timeShiftBufferDepth="PT12S"')
    fetched = Fetched(text.encode(), Base("http://a/", Reach.PUBLIC), formatdate(server_s))
    listing = asyncio.run(dash.read_dash(None, fetched).rungs[0].read())
    assert [one.resource.reference for one in listing.segments][-2:] == ["v/999.m4s", "v/1000.m4s"]
    assert len(listing.segments) == 3 and not listing.ended


def test_the_ladder_is_sorted_and_keeps_one_codec_and_no_rung_of_sound_alone():
    stream = opened(
        variants(
            'BANDWIDTH=900000,CODECS="mp4a.40.2,avc1.4d401f"',
            'BANDWIDTH=64000,CODECS="mp4a.40.2"',
            'BANDWIDTH=500000,CODECS="hvc1.1.6.L93"',
            'BANDWIDTH=300000,CODECS="avc1.42c00d"',
        )
    )
    assert [rung.bitrate_kbps for rung in stream.rungs] == [300, 900]


def test_a_ladder_over_the_protocols_limit_keeps_its_ends():
    rungs = opened(variants(*(f"BANDWIDTH={n}000" for n in range(1, 41)))).rungs
    assert (len(rungs), rungs[0].bitrate_kbps, rungs[-1].bitrate_kbps) == (32, 1, 40)


@pytest.mark.parametrize(("limit", "heights"), [(48, [32, 48]), (47, [32]), (1, [32])])
def test_max_height_leaves_out_taller_rungs_but_never_all(limit, heights):
    assert [rung.height for rung in opened(clips.master(), limit).rungs] == heights


def test_variables_are_filled_in():
    text = MEDIA.replace("#EXT-X-T", '#EXT-X-DEFINE:NAME="k",VALUE="1"\n#EXT-X-T')
    assert listed(text.replace("a.ts", "a.ts?k={$k}"))[0][0] == "a.ts?k=1"


def keyed(*attributes):
    return MEDIA.replace("#EXTINF", "".join(f"#EXT-X-KEY:{a}\n" for a in attributes) + "#EXTINF", 1)


def test_a_plain_key_is_used_though_a_drm_key_follows_it():
    text = keyed('METHOD=AES-128,URI="k"', 'METHOD=AES-128,URI="x",KEYFORMAT="com.example"')
    assert opened(text).schedule.segments[0].key.resource.reference == "k"


REFUSED = [
    (keyed('METHOD=SAMPLE-AES,URI="skd://a",KEYFORMAT="com.apple.streamingkeydelivery"'), "DRM"),
    (mpd('<ContentProtection schemeIdUri="urn:uuid:edef8ba9"/>' + TEMPLATE), "DRM"),
    ("<!doctype html><html>", "web page. yt-dlp or Streamlink"),
    (b"\0\0\0\x18ftypmp42" + bytes(2**25), "no HLS or DASH manifest"),
    (b"\0", "no HLS or DASH manifest"),
    (404, "HTTP 404"),
    ("#EXTM3U\n", "lists no segments"),
    ("#EXTM3U\n#EXTINF:0,News\nhttp://a/b\n", "list of files or channels"),
    ("#EXTM3U\n#EXTINF:-1,News\nhttp://a/b\n", "list of files or channels"),
    (MEDIA.replace("2.5", "soon"), "malformed"),
    (MEDIA.replace("2.5", "nan"), "length of nan"),
    (MEDIA.replace("a.ts", "#EXT-X-BYTERANGE:-5\na.ts"), "malformed"),
    (MEDIA + "#EXTINF:1,\na\n" * MAX_SEGMENTS, "limit of 50000 segments"),
    (variants("BANDWIDTH=1").replace("r0.m3u8", "m"), "another list of streams"),
    (mpd()[:-3], "malformed"),
    (mpd(root=""), "how long"),
    (mpd(root='mediaPresentationDuration="P9999Y"'), "limit of 50000 segments"),
    (mpd(TEMPLATE.replace('"4"', '"0"')), "malformed"),
    (mpd().replace("<MPD", '<!DOCTYPE a [<!ENTITY b "c">]><MPD'), "entities"),
]


@pytest.mark.parametrize(("manifest", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_what_cannot_be_played_is_refused_with_its_cause(manifest, cause):
    with pytest.raises(StreamError, match=cause):
        opened(manifest)


@given(st.data())
def test_a_damaged_manifest_is_read_or_refused_but_never_crashes(data):
    timeline = TEMPLATE.replace(
        "/>", '><SegmentTimeline><S t="0" d="4" r="2"/></SegmentTimeline></SegmentTemplate>'
    )
    text = data.draw(
        st.sampled_from([keyed('METHOD=AES-128,URI="k",IV=0x1'), mpd(), mpd(timeline)])
    )
    start, end = data.draw(
        st.sampled_from([m.span() for m in re.finditer(r"[\d.]+|[A-Za-z]+", text)])
    )
    damage = data.draw(st.sampled_from(["", "0", "-1", "9" * 400, "inf", "nan", '"', "é", "1.5"]))
    fetched = Fetched(
        (text[:start] + damage + text[end:]).encode(), Base("http://a/", Reach.PUBLIC), None
    )
    with suppress(StreamError):
        read = hls.read_hls if text.startswith("#") else dash.read_dash
        listing = asyncio.run(read(None, fetched).rungs[0].read())
        assert all(0 <= one.duration_s < 1e5 for one in listing.segments)


def test_a_tracks_name_cannot_add_to_the_players_playlist():
    name = 'a",URI="file:///x"\nfile:///y'
    text = master_playlist(1, {"audio0": Track(None, name=name, language=name)}, {})
    parsed = hls.m3u8.parse(text)
    assert [one["uri"] for one in parsed["media"] + parsed["playlists"]] == [
        "audio0.m3u8",
        "video.m3u8",
    ]
