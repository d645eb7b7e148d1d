"""One tiny video, packaged in the ways that sites package theirs."""

import struct

from clear_key import encrypted_files
from packaging_parts import (
    LADDER_KBPS,
    PART_S,
    RUNGS,
    SEGMENT_S,
    SEGMENTS,
    dash_manifest,
    dash_period,
    dash_rung,
    dash_template,
    hls_entries,
    hls_files,
    hls_level,
    hls_playlist,
    mp4_box,
    segment_bytes,
    segment_parts,
)

from agent.web.demo.media import make_video, video_arguments

UNEVEN_S = (2, 6, 6, 4, 6, 6, 4, 6)


def make_streams(folder):
    """Gives NAME.mpd and NAME.m3u8. Only `sound` has sound, which costs a browser more CPU."""
    arguments = video_arguments(LADDER_KBPS, SEGMENT_S, SEGMENTS, frame_rate=4)
    make_video(
        folder, [*arguments[:-1], "-frag_type", "duration", "-frag_duration", PART_S, "sound.mpd"]
    )
    picture = "-v error -f lavfi -i color=s=64x36:r=4:d=40 -c:v libvpx-vp9 -g 8 -keyint_min 8"
    packaging = "-f hls -hls_time 2 -hls_playlist_type vod -hls_segment_type fmp4"
    make_video(folder, f"{picture} {packaging} -hls_fmp4_init_filename vp9.mp4 vp9-.m3u8".split())
    for rung in RUNGS:
        source = f"-v error -i media_{rung}.m3u8 -c copy -f hls -hls_time 2 -hls_playlist_type vod"
        make_video(folder, f"{source} transport-{rung}.m3u8".split())
    files = {
        "transport.m3u8": hls_playlist(*(hls_level(r, f"transport-{r}.m3u8") for r in RUNGS)),
        "manifest.mpd": (folder / "sound.mpd").read_text(),
        "sound.m3u8": (folder / "master.m3u8").read_text(),
        **_plain(),
        **_mixed(),
        **_uneven(folder),
        **_heavy(folder),
        **_ranges(folder),
        **encrypted_files(folder),
    }
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def _plain():
    many = [(number * 3 // 40, 200 + 25 * number) for number in range(40)]

    def period(number, rungs):
        """Ids start again in each period, and so name other rungs."""
        start = (
            f'duration="2" startNumber="{1 + 5 * number}" presentationTimeOffset="{10 * number}"'
        )
        return dash_period(
            (
                dash_rung(own, dash_template(own, attributes=start), i)
                for i, own in enumerate(rungs)
            ),
            f'id="p{number}" start="PT{10 * number}S" duration="PT10S"',
        )

    return {
        **hls_files("plain", hls_entries),
        "plain.mpd": dash_manifest(
            dash_period(dash_rung(rung, dash_template(rung)) for rung in RUNGS)
        ),
        "periods.mpd": dash_manifest(*map(period, range(4), [(0, 1), (1, 2), (0, 1, 2), (0, 1)])),
        "many.mpd": dash_manifest(
            dash_period(dash_rung(r, dash_template(r), kbps, kbps) for r, kbps in many)
        ),
        "many.m3u8": hls_playlist(
            *(hls_level(r, f"plain-{r}.m3u8?{kbps}", kbps) for r, kbps in many)
        ),
    }


def _mixed():
    """hls.js starts on VP9 where there is any, and on SDR for this screen."""
    plain = [hls_level(rung, f"plain-{rung}.m3u8", more=",VIDEO-RANGE=SDR") for rung in RUNGS]
    vp9 = [hls_level(0, f"vp9-.m3u8?{kbps}", kbps, "vp09.00.10.08") for kbps in (150, 300)]
    return {
        "codecs.m3u8": hls_playlist(*vp9, *plain),
        "ranges-of-light.m3u8": hls_playlist(*plain[:2], plain[2].replace("SDR", "PQ")),
    }


def _uneven(folder):
    files, runs = {}, "".join(f'<S d="{length_s}"/>' for length_s in UNEVEN_S)
    for rung in RUNGS:
        pieces = (segment_bytes(folder, rung, index) for index in range(SEGMENTS))
        for number, length_s in enumerate(UNEVEN_S, start=1):
            joined = b"".join(next(pieces) for _ in range(length_s // SEGMENT_S))
            files[f"uneven-stream{rung}-{number:05}.m4s"] = joined
    timeline = f"<SegmentTimeline>{runs}</SegmentTimeline>"
    rungs = (dash_rung(rung, dash_template(rung, "uneven", "", timeline)) for rung in RUNGS)
    return {
        **files,
        **hls_files("uneven", lambda rung: hls_entries(rung, "uneven", UNEVEN_S), target_s=6),
        "uneven.mpd": dash_manifest(dash_period(rungs)),
    }


def _heavy(folder):
    """The top rung is 6 Mbit/s, so that its segments are larger than a link's queue."""
    files, ladder_kbps = {}, (*LADDER_KBPS[:2], 6000)
    for rung, kbps in enumerate(ladder_kbps):
        padding = mp4_box(b"free", bytes((kbps - LADDER_KBPS[rung]) * 125 * SEGMENT_S))
        for index in range(SEGMENTS):
            files[f"heavy-stream{rung}-{index + 1:05}.m4s"] = (
                segment_bytes(folder, rung, index) + padding
            )
    rungs = (dash_rung(r, dash_template(r, "heavy"), kbps=ladder_kbps[r]) for r in RUNGS)
    return {
        **files,
        **hls_files("heavy", lambda rung: hls_entries(rung, "heavy")),
        "heavy.m3u8": hls_playlist(
            *(hls_level(r, f"heavy-{r}.m3u8", ladder_kbps[r]) for r in RUNGS)
        ),
        "heavy.mpd": dash_manifest(dash_period(rungs)),
    }


def indexed_sizes(folder, rung):
    """Of the segments in `indexed`. No two are alike, so that a wrong one cannot pass."""
    return [len(segment) for segment in _padded_segments(folder, rung)]


def _padded_segments(folder, rung):
    return [
        b"".join(map(b"".join, segment_parts(folder, rung, index)))
        + mp4_box(b"free", bytes(300 * index))
        for index in range(SEGMENTS)
    ]


def _ranges(folder):
    """One file per rung: SegmentBase and SegmentList for DASH, byte ranges for HLS."""
    files, bases, lists, entries = {}, [], [], []
    for rung in RUNGS:
        init, name = (folder / f"init-stream{rung}.m4s").read_bytes(), f"indexed{rung}.mp4"
        segments = _padded_segments(folder, rung)
        references = (struct.pack(">3I", len(own), SEGMENT_S, 0x90000000) for own in segments)
        index = mp4_box(b"sidx", struct.pack(">5I2H", 0, 1, 1, 0, 0, 0, SEGMENTS), *references)
        files[name] = b"".join([init, index, *segments])
        spans, start = [], len(init + index)
        for segment in segments:
            spans.append((start, len(segment)))
            start += len(segment)
        url, head = f"<BaseURL>{name}</BaseURL>", f'<Initialization range="0-{len(init) - 1}"/>'
        base = f'<SegmentBase indexRange="{len(init)}-{spans[0][0] - 1}">{head}</SegmentBase>'
        urls = "".join(f'<SegmentURL mediaRange="{at}-{at + size - 1}"/>' for at, size in spans)
        bases.append(dash_rung(rung, url + base))
        lists.append(dash_rung(rung, f'{url}<SegmentList duration="2">{head}{urls}</SegmentList>'))
        entries.append([f"#EXTINF:2,\n#EXT-X-BYTERANGE:{size}@{at}\n{name}" for at, size in spans])
    return {
        **files,
        **hls_files("indexed", entries.__getitem__),
        "indexed.mpd": dash_manifest(dash_period(bases)),
        "listed.mpd": dash_manifest(dash_period(lists)),
    }
