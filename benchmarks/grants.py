"""Do grants reach the decision? A simulated modem on a pseudo-terminal, the daemon and a player.

No video moves. A download lasts as long as the modem takes to log its bytes, in real time.
"""

import argparse
import os
import random
import select
import struct
import subprocess
import sys
import tempfile
import time
import tty
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from agent.client import Client, Download, Playback
from benchmarks.report import print_table
from modem_bridge.parsers.diag_frames import Deframer, frame
from modem_bridge.parsers.diag_logs import LTE_PDSCH, NR_PDSCH, LogPacket, log_payload
from modem_bridge.sample import GRANT_FIELDS

LADDER_KBPS = {"low": 300, "middle": 1200, "top": 4300}
_SEGMENT_S, _FIRST_BYTE_S = 4, 0.03
_MCS, _PRB = 20, 90
# As in captures: LTE logs 21 subframes at a time, or fewer after 0.3 s, and NR logs every 5 ms.
_BATCH_MS = {"LTE": 21, "NR": 5}
_HELD_S = {"LTE": 0.3, "NR": 0.005}


class SimulatedModem:
    """It runs only inside `wait_until` and `carry`."""

    def __init__(self, rat: str) -> None:
        self._rat, self._deframer = rat, Deframer()
        self._own_end, self._port = os.openpty()
        tty.setraw(self._port)
        self.path, self.is_logging = os.ttyname(self._port), False
        self._held: list[tuple[int, int]] = []  # each grant's time in ms, and its bytes

    def carry(self, rate_mbps: float, from_s: float, to_s: float) -> None:
        for ms in range(round(from_s * 1000), round(to_s * 1000)):
            self._held.append((ms, round(rate_mbps * 125)))
            if len(self._held) == _BATCH_MS[self._rat]:
                self._answer_until((ms + 1) / 1000)
                self._send_batch()
        self._answer_until(to_s)

    def wait_until(self, until_s: float) -> None:
        if self._held and (due_s := self._held[0][0] / 1000 + _HELD_S[self._rat]) < until_s:
            self._answer_until(due_s)
            self._send_batch()
        self._answer_until(until_s)

    def _answer_until(self, until_s: float) -> None:
        while (left_s := until_s - time.monotonic()) > 0:
            if select.select([self._own_end], [], [], left_s)[0]:
                for request in self._deframer.feed(os.read(self._own_end, 4096)):
                    self.is_logging = True
                    os.write(self._own_end, frame(request[:8] + bytes(4) + request[8:]))

    def _send_batch(self) -> None:
        code, make_body = (LTE_PDSCH, _lte_body) if self._rat == "LTE" else (NR_PDSCH, _nr_body)
        os.write(self._own_end, frame(log_payload(LogPacket(code, 0, make_body(self._held)))))
        self._held = []

    def close(self) -> None:
        os.close(self._own_end)
        os.close(self._port)


def _lte_body(grants: Sequence[tuple[int, int]]) -> bytes:
    """0xB173, version 48."""
    return bytes([48, len(grants), 0, 0]) + b"".join(
        struct.pack("<H3B7x", ms // 10 % 1024 << 4 | ms % 10, _PRB, 1, 1)
        + struct.pack("<B3xHBBB19x", 0x80, size_bytes, _MCS, _PRB, 6)
        for ms, size_bytes in grants
    )


def _nr_body(grants: Sequence[tuple[int, int]]) -> bytes:
    """0xB887, version 3.10, with slots of 1 ms."""
    return struct.pack("<HH3xB", 10, 3, len(grants)) + b"".join(
        struct.pack("<BxHB3x", ms % 10, ms // 10 % 1024, 1)
        + struct.pack("<8xQB11x", size_bytes << 5 | _MCS << 26 | _PRB << 32, 3)
        for ms, size_bytes in grants
    )


class Reached(NamedTuple):
    """Whether MAC rate, PRB and MCS all went into the answer."""

    check: bool
    decision: bool


def fetch(playback: Playback, modem: SimulatedModem, rung_id: str, rate_mbps: float) -> Reached:
    """One segment, checked half-way. Whatever the daemon advises, the player keeps to its rung."""
    size_bytes = LADDER_KBPS[rung_id] * _SEGMENT_S * 125
    first_s = time.monotonic() + _FIRST_BYTE_S
    half_s = size_bytes * 8 / 1e6 / rate_mbps / 2
    modem.wait_until(first_s)
    modem.carry(rate_mbps, first_s, first_s + half_s)
    checked = playback.check(
        rung_id,
        received_bytes=size_bytes // 2,
        total_bytes=size_bytes,
        elapsed_s=time.monotonic() - first_s + _FIRST_BYTE_S,
        first_byte_s=_FIRST_BYTE_S,
        buffer_s=10,
    )
    modem.carry(rate_mbps, first_s + half_s, first_s + 2 * half_s)
    download = Download(
        rung_id=rung_id,
        size_bytes=size_bytes,
        download_s=time.monotonic() - first_s + _FIRST_BYTE_S,
        first_byte_s=_FIRST_BYTE_S,
    )
    decided = playback.decide(download, buffer_s=10)
    return Reached(*(set(GRANT_FIELDS) <= set(reply.link_fields) for reply in (checked, decided)))


@contextmanager
def watching(rat: str) -> Iterator[tuple[Playback, SimulatedModem]]:
    """A session with `linkwise serve`, whose one source is the modem."""
    with closing(SimulatedModem(rat)) as modem, tempfile.TemporaryDirectory() as folder:
        flags = "--state-dir", folder, "--tuning", "off", "--source", f"diag:{modem.path}"
        command = [str(Path(sys.executable).with_name("linkwise")), "serve", *flags]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
            try:
                while not (modem.is_logging and Path(folder, "address").exists()):
                    if daemon.poll() is not None:
                        raise RuntimeError("the daemon did not start")
                    modem.wait_until(time.monotonic() + 0.05)
                with Client(state_dir=Path(folder), timeout_s=30) as client:
                    playback = client.open(
                        LADDER_KBPS, segment_s=_SEGMENT_S, buffer_target_s=30, can_abandon=True
                    )
                    playback.decide()
                    yield playback, modem
            finally:
                daemon.terminate()


def _shares(rat: str, cases: Sequence[tuple[str, int]], count: int) -> Iterator[list[object]]:
    pauses = random.Random(0)
    with watching(rat) as (playback, modem):
        for rung_id, rate_mbps in cases:
            reached = []
            for _ in range(count):
                modem.wait_until(time.monotonic() + pauses.uniform(0, 0.6))
                reached.append(fetch(playback, modem, rung_id, rate_mbps))
            lasts_ms = LADDER_KBPS[rung_id] * _SEGMENT_S / rate_mbps
            checks, decisions = (f"{sum(own)}/{count}" for own in zip(*reached, strict=True))
            yield [rat, LADDER_KBPS[rung_id], rate_mbps, f"{lasts_ms:.0f}", decisions, checks]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=40, help="for each row")
    count = parser.parse_args().segments
    cases = [("top", 25), ("top", 50), ("top", 100), ("top", 200), ("middle", 100), ("middle", 200)]
    print_table(
        ["Radio", "Rung, kbit/s", "Link, Mbit/s", "Download, ms", "Decisions", "Checks half-way"],
        (row for rat in _BATCH_MS for row in _shares(rat, cases, count)),
    )


if __name__ == "__main__":
    main()
