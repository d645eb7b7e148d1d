"""The clips, packaged in each way that the proxy must read. Each is made once, when first used."""

import io
import re
import shutil
import struct
import tempfile
from functools import cache
from pathlib import Path

import clips
import pytest
from cryptography.hazmat.primitives import ciphers, padding

from agent.proxy.file_index import mp4_boxes

RUNGS = range(len(clips.HEIGHTS))
_scratch = tempfile.TemporaryDirectory(prefix="linkwise-clips-")


@cache
def _encoded(codec):
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not installed")
    clips.encode(_scratch.name, codec)
    return " ".join(f"-i ../{codec}{rung}.mp4" for rung in RUNGS)


@cache
def _packaged(codec, outputs):
    folder = Path(tempfile.mkdtemp(dir=_scratch.name))
    clips.ffmpeg(folder, f"{_encoded(codec)} {outputs}")
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def _hls_output(name, maps, options="", suffix="ts"):
    return (
        f"{maps} -c copy -f hls -hls_time 1 -hls_playlist_type vod "
        f"-hls_segment_filename {name}-%d.{suffix} {options} {name}.m3u8"
    )


def ts(codec="h264", options=lambda rung: "", maps=lambda rung: f"-map {rung}"):
    """Each rung's timestamps start elsewhere, since FFmpeg shifts them by its reordering delay."""
    outputs = (_hls_output(f"r{rung}", maps(rung), options(rung)) for rung in RUNGS)
    return {**_packaged(codec, " ".join(outputs)), "master.m3u8": clips.master().encode()}


def other_packet_ids():
    return ts(
        options=lambda rung: f"-hls_segment_options mpegts_start_pid={300 + 50 * rung}",
        maps=lambda rung: f"-map {rung}:a -map {rung}:v" if rung == 1 else f"-map {rung}",
    )


def own_clocks():
    return ts(options=lambda rung: f"-output_ts_offset {1000 * rung}")


def wrapping():
    return ts(options=lambda rung: f"-output_ts_offset {2**33 / 90_000 - 5}")


def byte_ranges():
    return ts(options=lambda rung: f"-hls_flags single_file -hls_segment_filename r{rung}.ts")


def uneven():
    """Segments of 1, 3, 1, 2 and 1 s."""
    files = ts()
    for rung in RUNGS:
        lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:3"]
        for parts in ([0], [1, 2, 3], [4], [5, 6], [7]):
            name = f"r{rung}-{parts[0]}.ts"
            files[name] = b"".join(files[f"r{rung}-{part}.ts"] for part in parts)
            lines += [f"#EXTINF:{len(parts)},", name]
        files[f"r{rung}.m3u8"] = "\n".join([*lines, "#EXT-X-ENDLIST"]).encode()
    return files


def encrypted():
    """Each rung has its own key. One gives an IV, and the others use the sequence number."""
    files = ts()
    for rung in RUNGS:
        key = files[f"k{rung}"] = bytes([rung + 1]) * 16
        tag = f'#EXT-X-KEY:METHOD=AES-128,URI="k{rung}"' + ",IV=0x1234" * (rung == 1)
        playlist = files[f"r{rung}.m3u8"].replace(b"SEQUENCE:0", f"SEQUENCE:7\n{tag}".encode())
        files[f"r{rung}.m3u8"] = playlist
        for index in range(clips.SECONDS):
            iv, name = (0x1234 if rung == 1 else 7 + index).to_bytes(16), f"r{rung}-{index}.ts"
            cipher = ciphers.Cipher(ciphers.algorithms.AES(key), ciphers.modes.CBC(iv))
            padder = padding.PKCS7(128).padder()
            files[name] = cipher.encryptor().update(padder.update(files[name]) + padder.finalize())
    return files


def _mpd(codec, options):
    rates = " ".join(f"-map {rung}:v -b:v:{rung} {(rung + 1) * 100}k" for rung in RUNGS)
    files = dict(
        _packaged(codec, f"{rates} -map 0:a -c copy -f dash -seg_duration 1 {options} m.mpd")
    )
    for rung in RUNGS:  # the clips' true rates are too close to be in order
        pattern = rf'(<Representation id="{rung}"[^>]*bandwidth=")\d+'.encode()
        files["m.mpd"] = re.sub(pattern, rb"\g<1>%d00000" % (rung + 1), files["m.mpd"])
    return files


def dash_timeline(codec="h264"):
    return _mpd(codec, "-dash_segment_type mp4 -hls_playlist 1")


def dash_times():
    files = _mpd("h264", "-media_seg_name s$RepresentationID$-$Time$.m4s")
    # FFmpeg names the first segment of sound by a time that its manifest does not give.
    return {name.replace("--1024", "-0"): content for name, content in files.items()}


def dash_template():
    return _mpd("h264", "-use_timeline 0")


def dash_list():
    return _mpd("h264", "-single_file 1 -global_sidx 1")


def dash_single_file():
    files = dash_list()

    def segment_base(found):
        data = files[found[1].decode()]
        start, end = next((a, b) for kind, a, b in mp4_boxes(data) if kind == b"sidx")
        return b'<BaseURL>%s</BaseURL><SegmentBase indexRange="%d-%d"/>' % (
            found[1],
            start,
            end - 1,
        )

    pattern = rb"<BaseURL>([^<]*)</BaseURL>.*?</SegmentList>"
    files["m.mpd"] = re.sub(pattern, segment_base, files["m.mpd"], flags=re.DOTALL)
    return files


def dash_webm():
    outputs = (
        f"-map {r}:v -c copy -f webm -dash 1 -cluster_time_limit 900 r{r}.webm" for r in RUNGS
    )
    files, rungs = dict(_packaged("vp9", " ".join(outputs))), ""
    for rung in RUNGS:
        data = files[f"r{rung}.webm"]
        cluster, cues = data.index(b"\x1f\x43\xb6\x75"), data.rindex(b"\x1c\x53\xbb\x6b")
        rungs += (
            f'<Representation id="{rung}" bandwidth="{rung + 1}00000" codecs="vp9">'
            f'<BaseURL>r{rung}.webm</BaseURL><SegmentBase indexRange="{cues}-{len(data) - 1}">'
            f'<Initialization range="0-{cluster - 1}"/></SegmentBase></Representation>'
        )
    files["m.mpd"] = (
        f'<MPD mediaPresentationDuration="PT{clips.SECONDS}S"><Period>'
        f'<AdaptationSet mimeType="video/webm">{rungs}</AdaptationSet></Period></MPD>'
    ).encode()
    return files


def dash_periods():
    """The clip twice, with timestamps that start again."""
    files = dash_timeline()
    period = re.search(rb"<Period.*</Period>", files["m.mpd"], re.DOTALL)[0]
    again = re.sub(rb"<Period[^>]*>", b'<Period start="PT8S">', period)
    files["m.mpd"] = re.sub(rb'(Duration=")PT8.\dS', rb"\1PT16S", files["m.mpd"])
    files["m.mpd"] = files["m.mpd"].replace(period, period + again)
    return files


def fmp4(codec="h264"):
    """With separate sound, and an init section for each rung."""
    files = dash_timeline(codec)
    files |= {f"r{rung}.m3u8": files[f"media_{rung}.m3u8"] for rung in RUNGS}
    sound = '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="Main",LANGUAGE="en",URI="media_3.m3u8"'
    del files["m.mpd"]
    return files | {"master.m3u8": clips.master(sound, attributes=',AUDIO="a"').encode()}


def protected():
    """The picture's init sections claim common encryption. The manifest does not tell."""
    files = fmp4()
    for name in (f"init-stream{rung}.m4s" for rung in RUNGS):
        files[name] = files[name].replace(b"avc1", b"encv").replace(b"stts", b"schm")
    return files


def packed_sound():
    """Bare AAC, whose timestamps stand in ID3 tags."""
    files = fmp4()
    data, frames = _packaged("h264", "-map 0:a -c copy sound.aac")["sound.aac"], []
    while data:
        size = int.from_bytes(data[3:6]) >> 5 & 0x1FFF
        frames, data = [*frames, data[:size]], data[size:]
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:2"]
    for first in range(1, len(frames), 25):  # the encoder's first frame comes before time zero
        body = b"com.apple.streaming.transportStreamTimestamp\0" + struct.pack(
            ">Q", (first - 1) * 5760
        )
        frame = b"PRIV" + struct.pack(">IH", len(body), 0) + body
        tag = b"ID3\4\0\0" + struct.pack(">I", len(frame)) + frame
        files[f"{first}.aac"] = tag + b"".join(frames[first : first + 25])
        lines += ["#EXTINF:1.6,", f"{first}.aac"]
    return files | {"media_3.m3u8": "\n".join([*lines, "#EXT-X-ENDLIST"]).encode()}


def twice(files):
    """Every media playlist again after a discontinuity, so that timestamps start again."""
    for name, text in files.items():
        if found := name.endswith(".m3u8") and re.search(rb"(?s)(#EXTINF.*)#EXT-X-ENDLIST", text):
            files[name] = text.replace(found[1], found[1] + b"#EXT-X-DISCONTINUITY\n" + found[1])
    return files


def with_subtitles():
    """A cue in each 2 s, at the third frame of the second one, timed by the transport stream."""
    files, lines = ts(), ["#EXTM3U", "#EXT-X-TARGETDURATION:2"]
    first_s = clips.decode(io.BytesIO(files["r0-0.ts"])).times_s[0]
    for at_s in range(0, clips.SECONDS, 2):
        files[f"s{at_s}.vtt"] = (
            "\ufeffWEBVTT\r\n"
            f"X-TIMESTAMP-MAP=LOCAL:00:00:10.000,MPEGTS:{round(first_s * 90_000)}\r\n"
            f"\r\n00:{at_s + 11}.300 --> 00:{at_s + 11}.900 line:0\r\nat {at_s + 1}\r\n"
        ).encode()
        lines += ["#EXTINF:2,", f"s{at_s}.vtt"]
    media = '#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",LANGUAGE="de",DEFAULT=YES,URI="s.m3u8"'
    files["s.m3u8"] = "\n".join([*lines, "#EXT-X-ENDLIST"]).encode()
    return files | {"master.m3u8": clips.master(media, attributes=',SUBTITLES="s"').encode()}


def address(origin):
    return f"{origin.url}/{'m.mpd' if 'm.mpd' in origin.files else 'master.m3u8'}"
