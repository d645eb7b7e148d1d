"""The DIAG log packets that describe downlink grants, each boiled down to a few numbers.

Layouts come from community decoders, not from Qualcomm. docs/modems.md says which of them a
capture confirms.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from modem_bridge.parsers.values import FIRST_RESERVED_MCS

LTE_PDSCH, LTE_MAC, NR_PDSCH = 0xB173, 0xB063, 0xB887
_LOG_PACKET, _MULTI_SIM_WRAPPER = b"\x10", b"\x98"
_HEADER = struct.Struct("<4xHHQ")
_TICK_S = 0.00125
SUBFRAME_S = 0.001
AIR_CLOCK_MS = 10_240  # frame numbers wrap after this long
_QPSK_BITS = 2


class UnknownLayoutError(ValueError):
    """The message names the version, never the content."""


class LogPacket(NamedTuple):
    code: int
    time_s: float  # on the modem's clock; only differences mean anything
    body: bytes


class Grant(NamedTuple):
    """What one subframe or slot brought."""

    air_ms: float  # by its frame number
    decoded_bytes: int
    prb_s: float = 0.0
    mcs_sum: int = 0
    mcs_count: int = 0


@dataclass(slots=True)
class Grants:
    decoded_bytes: int = 0
    prb_s: float = 0.0  # resource blocks times how long they were held
    mcs_sum: int = 0
    mcs_count: int = 0

    def add(self, grants: Iterable[Grant]) -> None:
        for _, decoded_bytes, prb_s, mcs_sum, mcs_count in grants:
            self.decoded_bytes += decoded_bytes
            self.prb_s += prb_s
            self.mcs_sum += mcs_sum
            self.mcs_count += mcs_count


def log_packet(payload: bytes) -> LogPacket | None:
    if payload[:1] == _MULTI_SIM_WRAPPER:
        payload = payload[8:]
    if payload[:1] != _LOG_PACKET or len(payload) < _HEADER.size:
        return None
    length, code, stamp = _HEADER.unpack_from(payload)
    if code not in _DECODERS:
        return None
    return LogPacket(code, (stamp >> 16) * _TICK_S, payload[_HEADER.size : length + 4])


def log_payload(packet: LogPacket) -> bytes:
    """The reverse of `log_packet`."""
    length, stamp = len(packet.body) + 12, round(packet.time_s / _TICK_S) << 16
    return struct.pack("<cxHHHQ", _LOG_PACKET, length, length, packet.code, stamp) + packet.body


def read_grants(packet: LogPacket) -> list[Grant]:
    """Raises UnknownLayoutError."""
    try:
        return list(_DECODERS[packet.code](packet.body))
    except (struct.error, IndexError):
        raise UnknownLayoutError("a packet that is cut short") from None


def add_grants(packet: LogPacket, total: Grants) -> None:
    """Raises UnknownLayoutError, and then adds nothing."""
    total.add(read_grants(packet))


def without_identifiers(packet: LogPacket) -> LogPacket:
    """The same grants. Of an unknown layout, only the version and the length are left."""
    body = bytearray(packet.body)
    try:
        read_grants(packet)
    except UnknownLayoutError:
        kept = 4 if packet.code == NR_PDSCH else 2
        return packet._replace(body=packet.body[:kept].ljust(len(body), b"\0"))
    if packet.code == NR_PDSCH:
        cells: dict[bytes, int] = {}
        for _, blocks_at in _nr_records(packet.body):
            for at in blocks_at:
                cell = cells.setdefault(packet.body[at + 4 : at + 8], len(cells))
                struct.pack_into("<I", body, at + 4, cell)
    elif packet.code == LTE_MAC:  # a MAC header can hold a subscriber's temporary identity
        for *_, header in _lte_mac_samples(packet.body):
            body[header] = bytes(len(body[header]))
    return packet._replace(body=bytes(body))


def _lte_air_ms(frame_and_subframe: int) -> int:
    return (frame_and_subframe >> 4) * 10 + (frame_and_subframe & 0xF)


class _PdschLayout(NamedTuple):
    record_bytes: int
    first_block_at: int
    block: struct.Struct  # flags, RNTI byte, size, MCS, PRBs, and bits per symbol if given
    crc_bytes: int = 0
    block_count_at: int = 4
    duplicate_mask: int = 0x20


_SHORT = _PdschLayout(20, 6, struct.Struct("<BBHBB"))
_MEDIUM = _PdschLayout(24, 6, struct.Struct("<BBHBBBx"))
_LONG = _PdschLayout(40, 12, struct.Struct("<BB2xHBBB3x"))
_PDSCH_LAYOUTS = {
    5: _SHORT,
    16: _SHORT._replace(crc_bytes=3),
    24: _MEDIUM._replace(crc_bytes=3),
    **dict.fromkeys((25, 32, 33, 34), _MEDIUM),
    35: _MEDIUM._replace(record_bytes=32, first_block_at=12),
    **dict.fromkeys((36, 37, 38, 39, 40, 48, 49), _LONG),
    50: _LONG._replace(block_count_at=3, duplicate_mask=0),  # its duplicate flag is not known
}
_RNTI_TYPE_MASK = 0x0F  # 0 is this device's own; the rest is paging, broadcast and the like
_CRC_PASSED = 0x80


def _lte_pdsch(body: bytes) -> Iterator[Grant]:
    layout = _PDSCH_LAYOUTS.get(body[0])
    if layout is None:
        raise UnknownLayoutError(f"version {body[0]}")
    if len(body) != 4 + body[1] * layout.record_bytes:
        raise UnknownLayoutError(f"version {body[0]} with records of another length")
    for record_at in range(4, len(body), layout.record_bytes):
        decoded_bytes = record_prb = mcs_sum = mcs_count = 0
        for index in range(min(body[record_at + layout.block_count_at], 2)):
            block_at = record_at + layout.first_block_at + index * layout.block.size
            flags, rnti, size_bytes, mcs, prb, *bits = layout.block.unpack_from(body, block_at)
            if rnti & _RNTI_TYPE_MASK:
                continue
            record_prb = prb  # two blocks share the same resource blocks
            if flags & _CRC_PASSED and not rnti & layout.duplicate_mask:
                decoded_bytes += max(size_bytes - layout.crc_bytes, 0)
            if mcs < FIRST_RESERVED_MCS or (mcs == FIRST_RESERVED_MCS and bits != [_QPSK_BITS]):
                mcs_sum += mcs
                mcs_count += 1
        air_ms = _lte_air_ms(body[record_at] | body[record_at + 1] << 8)
        yield Grant(air_ms, decoded_bytes, record_prb * SUBFRAME_S, mcs_sum, mcs_count)


# By subpacket version: frame and subframe, RNTI type, block size, and the length of the MAC
# header that follows.
_MAC_SAMPLES = {2: struct.Struct("<HB3xH3xB"), 4: struct.Struct("<2xHB3xH3xB")}


def _lte_mac_samples(body: bytes) -> Iterator[tuple[int, int, int, slice]]:
    """Each block's time in ms, RNTI type and size, and where its MAC header is."""
    if body[0] != 1:
        raise UnknownLayoutError(f"version {body[0]}")
    subpacket_at = 4
    for _ in range(body[1]):
        version, length, samples = struct.unpack_from("<xBHB", body, subpacket_at)
        if version not in _MAC_SAMPLES:
            raise UnknownLayoutError(f"subpacket version {version}")
        sample, sample_at = _MAC_SAMPLES[version], subpacket_at + 5
        for _ in range(samples):
            when, rnti, size_bytes, header_bytes = sample.unpack_from(body, sample_at)
            sample_at += sample.size + header_bytes
            yield _lte_air_ms(when), rnti, size_bytes, slice(sample_at - header_bytes, sample_at)
        if sample_at > subpacket_at + length:
            raise UnknownLayoutError(f"subpacket version {version} with samples of another length")
        subpacket_at += length


def _lte_mac(body: bytes) -> Iterator[Grant]:
    for air_ms, rnti, size_bytes, _ in _lte_mac_samples(body):
        yield Grant(air_ms, 0 if rnti else size_bytes)


class _NrLayout(NamedTuple):
    first_record_at: int  # the count of records is the byte before
    block_bytes: int
    carrier_mask: int = 0xF0  # in a block's first byte


_NR_LAYOUTS = {
    **{(2, minor): _NrLayout(16, 20) for minor in (1, 2, 3, 4, 5)},
    **{(3, minor): _NrLayout(8, 20) for minor in (0, 2, 3, 4)},
    **{(3, minor): _NrLayout(8, 24) for minor in (5, 6, 7, 8)},
    (3, 10): _NrLayout(8, 28),
    **{(3, minor): _NrLayout(8, 36, carrier_mask=0x1E) for minor in (13, 14)},
}
_NR_RECORD = struct.Struct("<BBHB3x")  # slot, numerology, frame, and the count of its blocks
_NR_BLOCK = struct.Struct("<B3xIQB")  # carrier, cell and channel, packed numbers, flags
_NR_CRC_PASSED, _NR_NEW_TRANSMISSION = 1, 2


def _nr_layout(body: bytes) -> tuple[str, _NrLayout]:
    minor, major = struct.unpack_from("<HH", body)
    if (major, minor) not in _NR_LAYOUTS:
        raise UnknownLayoutError(f"version {major}.{minor}")
    return f"version {major}.{minor}", _NR_LAYOUTS[major, minor]


def _nr_records(body: bytes) -> list[tuple[int, range]]:
    """Where each record starts, and where each of its transport blocks does."""
    version, layout = _nr_layout(body)
    count, record_at = body[layout.first_record_at - 1], layout.first_record_at
    records: list[tuple[int, range]] = []
    while len(records) < count and record_at + _NR_RECORD.size <= len(body):
        blocks_at = record_at + _NR_RECORD.size
        next_at = blocks_at + max(body[record_at + 4], 1) * layout.block_bytes
        records.append((record_at, range(blocks_at, next_at, layout.block_bytes)))
        record_at = next_at
    if len(records) != count or record_at != len(body):
        raise UnknownLayoutError(f"{version} with records of another length")
    return records


def _nr_pdsch(body: bytes) -> Iterator[Grant]:
    """Broadcast blocks count too: they are few, and the codes that mark them are not known."""
    carrier_mask = _nr_layout(body)[1].carrier_mask
    for record_at, blocks_at in _nr_records(body):
        slot, numerology, frame, _ = _NR_RECORD.unpack_from(body, record_at)
        decoded_bytes = mcs_sum = mcs_count = 0
        prb_by_carrier: dict[tuple[int, int], int] = {}  # blocks of one carrier share theirs
        for block_at in blocks_at:
            first_byte, cell, bits, flags = _NR_BLOCK.unpack_from(body, block_at)
            size_bytes, mcs = bits >> 5 & 0x3FFFF, bits >> 26 & 0x1F
            prb = bits >> 32 & 0x1FF
            carrier = first_byte & carrier_mask, cell
            prb_by_carrier[carrier] = max(prb, prb_by_carrier.get(carrier, 0))
            if flags & _NR_CRC_PASSED:
                decoded_bytes += size_bytes
            if mcs < FIRST_RESERVED_MCS + bool(flags & _NR_NEW_TRANSMISSION):
                mcs_sum += mcs
                mcs_count += 1
        slot_ms = 1 / (1 << (numerology & 7))
        prb_s = sum(prb_by_carrier.values()) * slot_ms * SUBFRAME_S
        yield Grant((frame & 0x3FF) * 10 + slot * slot_ms, decoded_bytes, prb_s, mcs_sum, mcs_count)


_DECODERS = {LTE_PDSCH: _lte_pdsch, LTE_MAC: _lte_mac, NR_PDSCH: _nr_pdsch}
LOG_CODES = tuple(_DECODERS)
