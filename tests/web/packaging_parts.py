"""The pieces from which the tests' streams are put together: MP4 boxes and manifest text."""

import struct

from agent.web.demo.media import rung_height

LADDER_KBPS, SEGMENT_S, SEGMENTS = (200, 500, 1200), 2, 20
PARTS, PART_S = 4, 0.5  # in a segment
RUNGS = range(len(LADDER_KBPS))
_H264 = "avc1.42c00d"


def segment_bytes(folder, rung, index):
    return (folder / f"chunk-stream{rung}-{index + 1:05}.m4s").read_bytes()


def mp4_boxes(data):
    """(type, the whole box) for each MP4 box in a row."""
    while data:
        size, kind = struct.unpack_from(">I4s", data)
        yield kind, data[:size]
        data = data[size:]


def mp4_box(kind, *contents):
    return struct.pack(">I4s", 8 + sum(map(len, contents)), kind) + b"".join(contents)


def segment_parts(folder, rung, index):
    boxes = [
        box
        for kind, box in mp4_boxes(segment_bytes(folder, rung, index))
        if kind in (b"moof", b"mdat")
    ]
    return list(zip(boxes[::2], boxes[1::2], strict=True))


def _size(rung):
    height = rung_height(rung, 36)
    return height * 16 // 9, height


def dash_template(rung, prefix="chunk", attributes='duration="2"', inside=""):
    return (
        f'<SegmentTemplate timescale="1" initialization="init-stream{rung}.m4s" {attributes} '
        f'media="{prefix}-stream{rung}-$Number%05d$.m4s">{inside}</SegmentTemplate>'
    )


def dash_rung(rung, inside, name=None, kbps=None):
    width, height = _size(rung)
    return (
        f'<Representation id="{rung if name is None else name}" codecs="{_H264}" width="{width}" '
        f'height="{height}" bandwidth="{(kbps or LADDER_KBPS[rung]) * 1000}">'
        f"{inside}</Representation>"
    )


def dash_period(representations, attributes='id="0" start="PT0S"'):
    return (
        f'<Period {attributes}><AdaptationSet mimeType="video/mp4" segmentAlignment="true">'
        f"{''.join(representations)}</AdaptationSet></Period>"
    )


def dash_manifest(*periods, attributes='type="static" mediaPresentationDuration="PT40S"'):
    return (
        '<?xml version="1.0"?><MPD xmlns="urn:mpeg:dash:schema:mpd:2011" minBufferTime="PT1S" '
        f'profiles="urn:mpeg:dash:profile:isoff-live:2011" {attributes}>{"".join(periods)}</MPD>'
    )


def hls_level(rung, playlist, kbps=None, codecs=_H264, more=""):
    return (
        f'#EXT-X-STREAM-INF:BANDWIDTH={(kbps or LADDER_KBPS[rung]) * 1000},CODECS="{codecs}",'
        f"RESOLUTION={'x'.join(map(str, _size(rung)))}{more}\n{playlist}"
    )


def hls_playlist(*lines):
    return "\n".join(["#EXTM3U", "#EXT-X-VERSION:7", *lines, ""])


def hls_files(name, entries_of, init='URI="init-stream{}.m4s"', target_s=SEGMENT_S):
    playlists = {
        f"{name}-{rung}.m3u8": hls_playlist(
            f"#EXT-X-TARGETDURATION:{target_s}",
            "#EXT-X-PLAYLIST-TYPE:VOD",
            f"#EXT-X-MAP:{init.format(rung)}",
            *entries_of(rung),
            "#EXT-X-ENDLIST",
        )
        for rung in RUNGS
    }
    return {f"{name}.m3u8": hls_playlist(*map(hls_level, RUNGS, playlists)), **playlists}


def hls_entries(rung, prefix="chunk", lengths_s=(SEGMENT_S,) * SEGMENTS):
    return [f"#EXTINF:{s},\n{prefix}-stream{rung}-{i + 1:05}.m4s" for i, s in enumerate(lengths_s)]
