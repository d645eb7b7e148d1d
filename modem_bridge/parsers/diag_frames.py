"""Qualcomm DIAG's framing, and the requests that turn logging on and off."""

import binascii
import struct
from collections.abc import Collection

_END, _ESCAPE = b"\x7e", b"\x7d"
_MAX_FRAME_BYTES = 2 * (65_535 + 16)  # the longest packet, with every byte escaped
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
LOG_CONFIG, _SET_MASK = 0x73, 3
LOGGING_OFF = struct.pack("<II", LOG_CONFIG, 0)


def _checksum(payload: bytes) -> bytes:
    """CRC-16/X-25, which is the standard library's CRC with the bits of each byte mirrored."""
    mirrored = binascii.crc_hqx(payload.translate(_MIRRORED), 0xFFFF) ^ 0xFFFF
    return mirrored.to_bytes(2, "big").translate(_MIRRORED)


def frame(payload: bytes) -> bytes:
    content = payload + _checksum(payload)
    return content.replace(_ESCAPE, b"\x7d\x5d").replace(_END, b"\x7d\x5e") + _END


def log_mask_request(codes: Collection[int]) -> bytes:
    """The codes must share their top four bits, as LTE's and NR's do."""
    items = [code & 0xFFF for code in codes]
    bitmap = sum(1 << item for item in set(items)).to_bytes(max(items) // 8 + 1, "little")
    return struct.pack("<IIII", LOG_CONFIG, _SET_MASK, max(codes) >> 12, max(items)) + bitmap


def is_refusal(payload: bytes) -> bool:
    """Whether this is the modem turning a log mask down."""
    if payload[:1] in (b"\x13", b"\x14", b"\x15"):
        return payload[1:2] == bytes([LOG_CONFIG])
    return payload[:8] == struct.pack("<II", LOG_CONFIG, _SET_MASK) and any(payload[8:12])


class Deframer:
    """Takes bytes in any pieces. Damaged frames are counted and passed over."""

    def __init__(self) -> None:
        self.good_frames = self.bad_frames = 0
        self._unfinished = b""

    def feed(self, chunk: bytes) -> list[bytes]:
        *frames, unfinished = (self._unfinished + chunk).split(_END)
        self._unfinished = unfinished[-_MAX_FRAME_BYTES:]
        payloads = []
        for escaped in filter(None, frames):
            content = escaped.replace(b"\x7d\x5e", _END).replace(b"\x7d\x5d", _ESCAPE)
            if len(content) > 2 and _checksum(content[:-2]) == content[-2:]:
                payloads.append(content[:-2])
            else:
                self.bad_frames += 1
        self.good_frames += len(payloads)
        return payloads
