"""Repacking segments of any rung as parts of one stream. Nothing is encoded again.

MPEG-TS carries each rung's parameter sets in the stream, so a decoder follows a change of size.
Codecs that it cannot carry go into fragmented MP4, under the first segment's init section, or into
IVF for a player that needs it.
"""

import io
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import av

from agent.proxy.errors import DrmError, StreamError, UnplayableError
from agent.proxy.file_index import WEBM_MAGIC, mp4_boxes
from agent.proxy.timeline import Placement, unwrapped

_TS_CODECS = {"h264", "hevc", "mpeg2video", "aac", "aac_latm", "ac3", "eac3", "mp2", "mp3", "opus"}
_TS_PACKET_BYTES = 188
_TS_START = re.compile(rb"(?:G.{187}){3}|^(?:G.{187}){1,2}$", re.DOTALL)
_MP4_STARTS = (b"ftyp", b"styp", b"moov", b"moof", b"sidx", b"free")
_PACKED_TIMESTAMP = b"com.apple.streaming.transportStreamTimestamp\0"
# No protocol is allowed, so no content can make FFmpeg open a file or an address.
_READ_OPTIONS = {"protocol_whitelist": "none", "fpsprobesize": "0"}
_TS_OPTIONS = {"mpegts_copyts": "1", "avoid_negative_ts": "disabled", "pes_payload_size": "0"}
_MP4_OPTIONS = {
    "movflags": "empty_moov+default_base_moof+frag_custom+frag_discont+skip_trailer+delay_moov",
    "video_track_timescale": "90000",
    "avoid_negative_ts": "disabled",
    "use_editlist": "0",
    "strict": "experimental",
}
_WRITE_OPTIONS = {"mpegts": _TS_OPTIONS, "mp4": _MP4_OPTIONS, "ivf": {}}
_IVF_HEADER_BYTES = 32
_TS_TICK = Fraction(1, 90_000)
_MOST_REORDERED_FRAMES = 16


class Wish(NamedTuple):
    sound_only: bool
    needs_ivf: Callable[[], bool]  # asked only for a codec that MPEG-TS cannot carry


@dataclass(frozen=True)
class Packed:
    content: bytes
    init: bytes  # empty for MPEG-TS
    placement: Placement
    codecs: tuple[str, ...]
    sound_end_s: float | None
    counters: Mapping[int, int]  # the next continuity counter of each MPEG-TS packet id
    decode_ticks: int | None = None  # the last picture's decoding time, in MPEG-TS


def repack(
    source: bytes,
    base_s: float,
    place: Callable[[float, float], Placement],
    after: Packed | None,
    wish: Wish,
) -> Packed:
    """`place` gets the first timestamp, with `base_s` added, and the length.

    `after` is the segment just before, if known.
    """
    container, skip_bytes = _sniff(source)
    try:
        with av.open(
            io.BytesIO(source[skip_bytes:]),
            "r",
            format=container,
            options=_READ_OPTIONS,
            metadata_errors="ignore",
        ) as reader:
            return _repack(
                reader, base_s + _packed_start_s(source[:skip_bytes]), place, after, wish
            )
    except StreamError:
        raise
    except (av.FFmpegError, ValueError, OverflowError) as error:
        raise StreamError(f"a segment is damaged ({error!s:.80})") from None


def _sniff(source: bytes) -> tuple[str, int]:
    """The container, and where it starts. FFmpeg's own guess could be a playlist of local files."""
    if source[4:8] in _MP4_STARTS:
        for kind, start, end in mp4_boxes(source):
            if kind == b"moov" and re.search(rb"enc[av].*schm", source[start:end], re.DOTALL):
                raise DrmError("common encryption")
            if kind == b"mdat" and end > len(source):
                raise StreamError("a segment is cut short")
        return "mp4", 0
    if source.startswith(WEBM_MAGIC):
        return "matroska", 0
    at = 0
    while source[at : at + 3] == b"ID3":
        at += 10 + sum(byte << 7 * place for place, byte in enumerate(source[at + 9 : at + 5 : -1]))
    head = source[at : at + 4096]
    if head[:2] == b"\x0b\x77":
        return "eac3" if int.from_bytes(head[5:6]) >> 3 > 10 else "ac3", at
    if b"\xff\xe0" <= head[:2] < b"\xff\xff":
        return "mp3" if head[1] & 0x06 else "aac", at
    if found := _TS_START.search(head):  # some servers dress segments up as images
        return "mpegts", at + found.start()
    raise StreamError("a segment holds no picture or sound in a known format")


def _packed_start_s(tags: bytes) -> float:
    """Bare sound has no timestamps. HLS gives the first in an ID3 tag."""
    return int.from_bytes(tags.partition(_PACKED_TIMESTAMP)[2][:8]) / 90_000


def _repack(
    reader: av.container.InputContainer,
    base_s: float,
    place: Callable[[float, float], Placement],
    after: Packed | None,
    wish: Wish,
) -> Packed:
    # A stream that the tables announce but that holds no data has no rate, and cannot be written.
    sounds = [one for one in reader.streams.audio if one.codec_context and one.sample_rate]
    pictures = [one for one in reader.streams.video if one.codec_context and not wish.sound_only]
    streams: list[av.stream.Stream] = [*pictures[:1], *sounds]
    packets = [one for one in reader.demux(streams) if one.size] if streams else []
    lead = [one for one in packets if one.stream is streams[0] and one.pts is not None]
    if not lead:
        raise StreamError("a segment holds no frames")
    first_s, length_s = _extent_s(lead)
    placement = place(base_s + first_s, length_s)
    codecs = tuple(stream.codec_context.codec.canonical_name for stream in streams)
    if after and after.placement.rung != placement.rung:
        # An advert, or the last few frames, may well have no sound.
        same_source = after.placement.segment.run == placement.segment.run and length_s >= 1
        if codecs[0] != after.codecs[0] or (same_source and codecs != after.codecs):
            raise UnplayableError(f"it holds {'+'.join(codecs)}, not {'+'.join(after.codecs)}")

    container = "mpegts" if _TS_CODECS.issuperset(codecs) else "mp4"
    if codecs in (("vp9",), ("av1",)) and wish.needs_ivf():
        container = "ivf"
    written, sound_end_s = io.BytesIO(), None
    heard_until_s = after.sound_end_s if after else None
    decode_ticks = _decode_ticks_to_follow(after, placement)
    with av.open(written, "w", format=container, options=_WRITE_OPTIONS[container]) as writer:
        copies = {one.index: writer.add_stream_from_template(one, opaque=True) for one in streams}
        if container == "ivf":
            copies[streams[0].index].time_base = _TS_TICK
        shifts = {}
        for packet in packets:
            if packet.pts is None:
                continue
            stream, tick_s = packet.stream, float(packet.time_base or 1)
            if stream.index not in shifts:  # each stream's timestamps may have wrapped, or not yet
                own_s = packet.pts * tick_s
                moved_s = unwrapped(own_s + base_s + placement.offset_s, placement.start_s)
                shifts[stream.index] = round((moved_s - own_s) / tick_s)
            packet.dts = (packet.pts if packet.dts is None else packet.dts) + shifts[stream.index]
            packet.pts += shifts[stream.index]
            if stream.type == "audio":
                # Rungs cut their sound at slightly different frames. None may be heard twice.
                duration_s = (packet.duration or 0) * tick_s
                if heard_until_s and packet.pts * tick_s + duration_s / 2 < heard_until_s:
                    continue
                sound_end_s = packet.pts * tick_s + duration_s
            elif container == "mpegts":
                decode_ticks = _decode_after(packet, decode_ticks)
            packet.stream = copies[stream.index]
            writer.mux_one(packet)
    if container == "mpegts":
        counters = _renumber(written.getbuffer(), after.counters if after else {})
        content = written.getvalue()
        return Packed(content, b"", placement, codecs, sound_end_s, counters, decode_ticks)
    whole = written.getvalue()
    fragments = (start for kind, start, _ in mp4_boxes(whole) if kind == b"moof")
    split = _IVF_HEADER_BYTES if container == "ivf" else next(fragments, len(whole))
    return Packed(whole[split:], whole[:split], placement, codecs, sound_end_s, {})


def _decode_ticks_to_follow(after: Packed | None, placement: Placement) -> int | None:
    """None if the segments overlap, since no picture can be decoded after it is shown."""
    if after is None or after.decode_ticks is None:
        return None
    has_room = after.decode_ticks + 2 * _MOST_REORDERED_FRAMES < placement.start_s / _TS_TICK
    return after.decode_ticks if has_room else None


def _decode_after(picture: "av.Packet[Any]", previous_ticks: int | None) -> int:
    """Keeps decoding times rising, in place, and returns this picture's.

    A rung that reorders more frames starts to decode before the previous rung has ended. VLC sorts
    packets by that time, and would decode the old rung's last frame as one of the new rung's.
    """
    scale = (picture.time_base or 1) / _TS_TICK  # its own ticks may be as long as a frame
    picture.pts, ticks = round((picture.pts or 0) * scale), round((picture.dts or 0) * scale)
    picture.duration, picture.time_base = round((picture.duration or 0) * scale), _TS_TICK
    if previous_ticks is not None and ticks <= previous_ticks < picture.pts:
        ticks = previous_ticks + 1
    picture.dts = ticks
    return ticks


def _extent_s(packets: "list[av.Packet[Any]]") -> tuple[float, float]:
    """The first timestamp, and the time from it to the end of the last frame."""
    tick_s = float(packets[0].time_base or 1)
    times = sorted(packet.pts or 0 for packet in packets)
    steps = sorted(later - earlier for earlier, later in pairwise(times))
    last_ticks = steps[len(steps) // 2] if steps else packets[0].duration or 0
    return times[0] * tick_s, (times[-1] + last_ticks - times[0]) * tick_s


def _renumber(stream: memoryview, counters: Mapping[int, int]) -> dict[int, int]:
    """Carries the continuity counters on, in place. A player takes a jump for lost data."""
    following = dict(counters)
    for at in range(0, len(stream), _TS_PACKET_BYTES):
        packet_id, flags = (stream[at + 1] & 0x1F) << 8 | stream[at + 2], stream[at + 3]
        has_payload = flags >> 4 & 1  # a packet without one repeats the previous number
        counter = (following.get(packet_id, 0) - 1 + has_payload) % 16
        stream[at + 3], following[packet_id] = flags & 0xF0 | counter, counter + 1
    return following
