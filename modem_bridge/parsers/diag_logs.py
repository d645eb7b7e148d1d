"""The DIAG log packets that describe downlink grants, each boiled down to a few sums.

Only this device's own traffic counts. Layouts come from community decoders, not from Qualcomm.
"""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from modem_bridge.parsers.values import FIRST_RESERVED_MCS

LTE_PDSCH, LTE_MAC, NR_PDSCH = 0xB173, 0xB063, 0xB887
_LOG_PACKET, _MULTI_SIM_WRAPPER = b"\x10", b"\x98"
_HEADER = struct.Struct("<4xHHQ")
_TICK_S = 0.00125
_SUBFRAME_S = 0.001
_QPSK_BITS = 2


class UnknownLayoutError(ValueError):
    """The message names the version, never the content."""


class LogPacket(NamedTuple):
    code: int
    time_s: float  # on the modem's clock; only differences mean anything
    body: bytes


@dataclass(slots=True)
class Grants:
    decoded_bytes: int = 0
    prb_s: float = 0.0  # resource blocks times how long they were held
    mcs_sum: int = 0
    mcs_count: int = 0


def log_packet(payload: bytes) -> LogPacket | None:
    if payload[:1] == _MULTI_SIM_WRAPPER:
        payload = payload[8:]
    if payload[:1] != _LOG_PACKET or len(payload) < _HEADER.size:
        return None
    length, code, stamp = _HEADER.unpack_from(payload)
    if code not in _DECODERS:
        return None
    return LogPacket(code, (stamp >> 16) * _TICK_S, payload[_HEADER.size : length + 4])


def add_grants(packet: LogPacket, total: Grants) -> None:
    """Raises UnknownLayoutError, and then adds nothing."""
    try:
        _DECODERS[packet.code](packet.body, total)
    except (struct.error, IndexError):
        raise UnknownLayoutError("a packet that is cut short") from None


class _PdschLayout(NamedTuple):
    record_bytes: int
    first_block_at: int
    block: struct.Struct  # flags, RNTI byte, size, MCS, PRBs, and bits per symbol if given
    crc_bytes: int = 0
    block_count_at: int = 4
    rnti_mask: int = 0x0F
    duplicate_mask: int = 0x20


_SHORT = _PdschLayout(20, 6, struct.Struct("<BBHBB"))
_MEDIUM = _PdschLayout(24, 6, struct.Struct("<BBHBBBx"))
_LONG = _PdschLayout(40, 12, struct.Struct("<BB2xHBBB3x"))
_PDSCH_LAYOUTS = {
    5: _SHORT,
    16: _SHORT._replace(crc_bytes=3),
    24: _MEDIUM._replace(crc_bytes=3),
    **dict.fromkeys((32, 34), _MEDIUM),
    **dict.fromkeys((36, 37, 40), _LONG),
    50: _LONG._replace(block_count_at=3, rnti_mask=0, duplicate_mask=0),
}


def _lte_pdsch(body: bytes, total: Grants) -> None:
    layout = _PDSCH_LAYOUTS.get(body[0])
    if layout is None:
        raise UnknownLayoutError(f"version {body[0]}")
    if len(body) != 4 + body[1] * layout.record_bytes:
        raise UnknownLayoutError(f"version {body[0]} with records of another length")
    for record_at in range(4, len(body), layout.record_bytes):
        record_prb = 0
        for index in range(min(body[record_at + layout.block_count_at], 2)):
            block_at = record_at + layout.first_block_at + index * layout.block.size
            flags, rnti, size_bytes, mcs, prb, *bits = layout.block.unpack_from(body, block_at)
            if rnti & layout.rnti_mask:
                continue
            record_prb = prb  # two blocks share the same resource blocks
            if flags & 0x80 and not rnti & layout.duplicate_mask:
                total.decoded_bytes += max(size_bytes - layout.crc_bytes, 0)
            if mcs < FIRST_RESERVED_MCS or (mcs == FIRST_RESERVED_MCS and bits != [_QPSK_BITS]):
                total.mcs_sum += mcs
                total.mcs_count += 1
        total.prb_s += record_prb * _SUBFRAME_S


# By subpacket version: RNTI type, block size, and the length of the header that follows.
_MAC_SAMPLES = {2: struct.Struct("<2xB3xH3xB"), 4: struct.Struct("<4xB3xH3xB")}


def _lte_mac(body: bytes, total: Grants) -> None:
    if body[0] != 1:
        raise UnknownLayoutError(f"version {body[0]}")
    subpacket_at, decoded_bytes = 4, 0
    for _ in range(body[1]):
        version, length, samples = struct.unpack_from("<xBHB", body, subpacket_at)
        if version not in _MAC_SAMPLES:
            raise UnknownLayoutError(f"subpacket version {version}")
        sample, sample_at = _MAC_SAMPLES[version], subpacket_at + 5
        for _ in range(samples):
            rnti, size_bytes, header_bytes = sample.unpack_from(body, sample_at)
            sample_at += sample.size + header_bytes
            decoded_bytes += 0 if rnti else size_bytes
        if sample_at > subpacket_at + length:
            raise UnknownLayoutError(f"subpacket version {version} with samples of another length")
        subpacket_at += length
    total.decoded_bytes += decoded_bytes


# By version: where the records start, and their length. Their count is the byte before.
_NR_LAYOUTS = {(2, 5): (16, 28), (3, 6): (8, 32), (3, 13): (8, 44)}
_NR_RECORD = struct.Struct("<xB14xQB")


def _nr_pdsch(body: bytes, total: Grants) -> None:
    minor, major = struct.unpack_from("<HH", body)
    if (major, minor) not in _NR_LAYOUTS:
        raise UnknownLayoutError(f"version {major}.{minor}")
    first_at, record_bytes = _NR_LAYOUTS[major, minor]
    if len(body) != first_at + body[first_at - 1] * record_bytes:
        raise UnknownLayoutError(f"version {major}.{minor} with records of another length")
    for record_at in range(first_at, len(body), record_bytes):
        numerology, bits, flags = _NR_RECORD.unpack_from(body, record_at)
        if flags & 1:
            total.decoded_bytes += bits >> 5 & 0x3FFFF
        total.prb_s += (bits >> 32 & 0x1FF) * _SUBFRAME_S / (1 << (numerology & 7))
        mcs = bits >> 26 & 0x1F
        if mcs < FIRST_RESERVED_MCS or (mcs == FIRST_RESERVED_MCS and flags & 2):
            total.mcs_sum += mcs
            total.mcs_count += 1


_DECODERS = {LTE_PDSCH: _lte_pdsch, LTE_MAC: _lte_mac, NR_PDSCH: _nr_pdsch}
LOG_CODES = tuple(_DECODERS)
