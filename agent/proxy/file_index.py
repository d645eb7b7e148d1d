"""Where the segments of a single-file track lie: MP4's `sidx` box, or WebM's cues."""

import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from agent.proxy.errors import UnplayableError

WEBM_MAGIC = b"\x1a\x45\xdf\xa3"
_SEGMENT, _INFO, _TIMESTAMP_SCALE = 0x18538067, 0x1549A966, 0x2AD7B1
_CUES, _CUE_POINT, _CUE_TIME, _CUE_POSITIONS, _CLUSTER_POSITION = 0x1C53BB6B, 0xBB, 0xB3, 0xB7, 0xF1


class Piece(NamedTuple):
    byte_range: range
    start_s: float
    duration_s: float


def read_index(head: bytes, index: bytes, index_at: int, end_s: float) -> list[Piece]:
    """`head` is the start of the file, and `index` was read from byte `index_at`."""
    try:
        webm = head.startswith(WEBM_MAGIC)
        pieces = _from_cues(head, index, index_at, end_s) if webm else _from_sidx(index, index_at)
    except (struct.error, LookupError, StopIteration):
        pieces = []
    if not pieces or not all(one.byte_range and one.byte_range.stop < 2**62 for one in pieces):
        raise UnplayableError("a track is one file with no usable index, so it has no segments")
    return pieces


def mp4_boxes(data: bytes) -> Iterator[tuple[bytes, int, int]]:
    """The type, start and end of each box at the top level."""
    at = 0
    while at + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        if size < 8:
            return
        yield kind, at, at + size
        at += size


def _from_sidx(data: bytes, data_at: int) -> list[Piece]:
    start, end = next((start, end) for kind, start, end in mp4_boxes(data) if kind == b"sidx")
    layout = struct.Struct(">8xIQQ2xH" if data[start + 8] else ">8xIII2xH")
    scale, ticks, gap_bytes, count = layout.unpack_from(data, start + 8)
    pieces, at, table = [], data_at + end + gap_bytes, start + 8 + layout.size
    for size, duration in struct.iter_unpack(">II4x", data[table : table + 12 * count]):
        if size >> 31:  # an index of further indexes
            return []
        pieces.append(Piece(range(at, at + size), ticks / scale, duration / scale))
        at, ticks = at + size, ticks + duration
    return pieces if len(pieces) == count else []


def _elements(data: bytes) -> Iterator[tuple[int, int, int]]:
    """The id of each EBML element, and the start and end of its content."""
    at = 0
    while at < len(data):
        size_at = at + 9 - data[at].bit_length()
        width = 9 - data[size_at].bit_length()
        size = int.from_bytes(data[size_at : size_at + width]) & ((1 << 7 * width) - 1)
        yield int.from_bytes(data[at:size_at]), size_at + width, size_at + width + size
        at = size_at + width + size


def _child(data: bytes, wanted: int) -> bytes:
    return next((data[start:end] for kind, start, end in _elements(data) if kind == wanted), b"")


def _from_cues(head: bytes, index: bytes, index_at: int, end_s: float) -> list[Piece]:
    body_at, body_end = next((a, b) for kind, a, b in _elements(head) if kind == _SEGMENT)
    tick_s = (int.from_bytes(_child(_child(head[body_at:], _INFO), _TIMESTAMP_SCALE)) or 1e6) / 1e9
    cues = _child(index, _CUES)
    clusters: dict[int, float] = {}
    for point in (cues[start:end] for kind, start, end in _elements(cues) if kind == _CUE_POINT):
        at = body_at + int.from_bytes(_child(_child(point, _CUE_POSITIONS), _CLUSTER_POSITION))
        clusters.setdefault(at, int.from_bytes(_child(point, _CUE_TIME)) * tick_s)
    clusters[index_at if index_at > max(clusters, default=0) else body_end] = end_s
    return [
        Piece(range(at, next_at), start_s, next_s - start_s)
        for (at, start_s), (next_at, next_s) in pairwise(clusters.items())
    ]
