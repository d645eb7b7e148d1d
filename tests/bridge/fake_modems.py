"""Simulated modems on pseudo-terminals, and DIAG packets of our own making."""

import os
import select
import struct
import threading
import time
import tty

from modem_bridge.parsers.diag_frames import Deframer, frame

# The identifiers are invented, and tests look for them in logs and recordings.
CELL_ID, IMSI = "7A3C91E", "001019876543210"
LTE_CELL = (
    f'+QENG: "servingcell","NOCONN","LTE","FDD",001,01,{CELL_ID},55,1300,3,5,5,9,'
    "-97,-11,-66,14,9,100,-"
)
NR_CELL = (
    f'+QENG: "servingcell","NOCONN","NR5G-SA","TDD",001,01,{CELL_ID},55,9,640000,78,12,'
    "-83,-10,21,1,-"
)


class PtyModem:
    """Behind a link with a fixed name, as udev would make, so that it can be plugged in again."""

    def __init__(self, path):
        self.path, self.received = path, []
        self.plug_in()

    def plug_in(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path.symlink_to(os.ttyname(self._slave))
        self._running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._running:
            self._running = False
            self._thread.join()
            self.path.unlink()
            os.close(self._master)
            os.close(self._slave)

    def send(self, content):
        os.write(self._master, content)

    def _run(self):
        while self._running:
            if select.select([self._master], [], [], 0.01)[0]:
                self.take(os.read(self._master, 4096))
            self.idle()

    def idle(self):
        pass


class AtModem(PtyModem):
    def __init__(self, path, replies=None):
        """A reply of None is silence, and bytes are sent as they are."""
        self.replies = {"AT": "", 'AT+QENG="servingcell"': LTE_CELL, **(replies or {})}
        self.echo = self.unsolicited = self.split = self.mute = False
        self._line = b""
        super().__init__(path)

    def take(self, chunk):
        *commands, self._line = (self._line + chunk).split(b"\r")
        for command in commands:
            self.received.append(command.decode())
            reply = self.replies.get(command.decode(), b"\r\nERROR\r\n")
            if self.mute or reply is None:
                continue
            if isinstance(reply, str):
                notice = f'\r\n+CEREG: 1,"0009","{CELL_ID}",7\r\nRING\r\n' * self.unsolicited
                reply = f"{notice}\r\n{reply}\r\n{notice}\r\nOK\r\n".encode()
            reply = (command + b"\r") * self.echo + reply
            size = 7 if self.split else len(reply)
            for start in range(0, len(reply), size):
                self.send(reply[start : start + size])
                time.sleep(0.001)


class DiagModem(PtyModem):
    """Sends `packet` over and over while logging is on."""

    def __init__(self, path, packet=b"", status=0):
        self.packet, self.status, self.logging = packet, status, False
        self._deframer = Deframer()
        super().__init__(path)

    def take(self, chunk):
        for request in self._deframer.feed(chunk):
            self.received.append(request)
            self.logging = request[4] == 3 and not self.status
            self.send(frame(request[:8] + struct.pack("<I", self.status) + request[8:]))

    def idle(self):
        if self.logging and self.packet:
            self.send(self.packet)


def log_frame(code, body, time_s=0.0, wrapped=False):
    length, stamp = len(body) + 12, round(time_s / 0.00125) << 16
    wrapper = b"\x98\x01\0\0\x01\0\0\0" * wrapped
    return frame(wrapper + struct.pack("<BxHHHQ", 0x10, length, length, code, stamp) + body)


def block(size_bytes, mcs=10, prb=25, *, passed=True, rnti=0, duplicate=False, bits=6):
    return struct.pack(
        "<BBHBBBx", passed << 7, rnti | duplicate << 5, size_bytes + 3, mcs, prb, bits
    )


def lte_pdsch(*records, version=24):
    """Each record is a list of one or two blocks."""
    packed = (bytes([0, 0, 0, 2, len(r), 0]) + b"".join(r).ljust(18, b"\0") for r in records)
    return bytes([version, len(records), 0, 0]) + b"".join(packed)


def lte_mac(*sizes_bytes):
    samples = b"".join(struct.pack("<4xB3xH3xB", 0, size, 2) + b"\x21\x1f" for size in sizes_bytes)
    return b"\1\1\0\0" + struct.pack("<BBHB", 7, 4, 5 + len(samples), len(sizes_bytes)) + samples


def nr_pdsch(size_bytes, mcs, prb, *, passed=True, new=True, minor=6):
    bits = size_bytes << 5 | mcs << 26 | prb << 32
    record = struct.pack("<xB14xQB7x", 1, bits, passed | new << 1)
    return struct.pack("<HH3xB", minor, 3, 1) + record


def lte_long_pdsch(*blocks, version=48, first_ms=0):
    """Versions 36 and up, a record a subframe. A block is (bytes, MCS, PRBs, RNTI type)."""
    body = bytes([version, len(blocks), 0, 0])
    for ms, (size_bytes, mcs, prb, rnti) in enumerate(blocks, first_ms):
        head = [1, 1, 0] if version == 50 else [prb, 1, 1]
        body += struct.pack("<H3B7x", ms // 10 % 1024 << 4 | ms % 10, *head)
        body += struct.pack("<BB2xHBBB19x", 0x80, rnti, size_bytes, mcs, prb, 6)
    return body


def nr_slots(*records, version=(3, 6), block_bytes=24, first_slot=0):
    """A record a slot of 0.5 ms, each a list of blocks: (bytes, MCS, PRBs, cell and channel)."""
    major, minor = version
    body = struct.pack("<HH", minor, major) + bytes(11 if major == 2 else 3) + bytes([len(records)])
    for slot, blocks in enumerate(records, first_slot):
        body += struct.pack("<BBHB3x", slot % 20, 1, slot // 20 % 1024, len(blocks))
        for size_bytes, mcs, prb, cell in blocks:
            bits = size_bytes << 5 | mcs << 26 | prb << 32
            body += struct.pack("<4xIQB", cell, bits, 3).ljust(block_bytes, b"\0")
    return body
