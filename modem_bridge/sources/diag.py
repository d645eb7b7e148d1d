"""Qualcomm DIAG, from a serial port or from a capture played at its own pace."""

import contextlib
import time
from collections import deque
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import serial

from modem_bridge.errors import InputError
from modem_bridge.parsers import diag_frames
from modem_bridge.parsers.diag import FILE_PERIOD_S
from modem_bridge.parsers.diag_logs import LOG_CODES, LogPacket, log_packet
from modem_bridge.parsers.files import parse_file
from modem_bridge.sample import LinkSample
from modem_bridge.sources.carriers import as_one_sample
from modem_bridge.sources.grant_periods import GrantPeriods
from modem_bridge.sources.serial_port import SerialPort, read_waiting

_LONGEST_POLL_S = 0.5
_GATHER_S = 0.005  # waking for every packet would cost more than decoding it
_QUIET_WAIT_S = 0.1
_KEPT_PACKETS = 200
_MAX_CAPTURE_GAP_S = 10.0


class DiagSource:
    """A poll reads until a period ends. The next follows at once: a port holds only a few kB."""

    name = "diag"
    interval_s = 0.0

    def __init__(self, port: str, silence_limit_s: float = 5.0) -> None:
        self._port, self._silence_limit_s = SerialPort(port), silence_limit_s
        self._deframer, self._periods = diag_frames.Deframer(), GrantPeriods()
        self._heard_at_s = self._asked_at_s = 0.0
        self.last_packets: deque[LogPacket] = deque(maxlen=_KEPT_PACKETS)

    @property
    def problem(self) -> str | None:
        return self._periods.problem

    def poll(self, now_s: float) -> list[LinkSample]:
        started_s, is_new = time.monotonic(), not self._port.is_open
        with self._port.in_use() as port:
            if is_new:
                self._deframer, self._periods = diag_frames.Deframer(), GrantPeriods()
                self._heard_at_s = started_s
            quiet_s = started_s - max(self._heard_at_s, self._asked_at_s)
            if started_s - self._heard_at_s > 2 * self._silence_limit_s:
                raise OSError("no DIAG answer; the modem is stuck, or this is not its DIAG port")
            if is_new or quiet_s > self._silence_limit_s:
                # An idle modem logs nothing. Its answer tells that from a dead one, and a modem
                # that has restarted gets its mask back.
                port.write(diag_frames.frame(diag_frames.log_mask_request(LOG_CODES)))
                self._asked_at_s = started_s
            ended: list[LinkSample] = []
            while not ended and time.monotonic() - started_s < _LONGEST_POLL_S:
                time.sleep(_GATHER_S)
                self._read(port)
                ended = self._periods.take_ended(time.monotonic())
        return [replace(sample, time_s=sample.time_s - started_s + now_s) for sample in ended]

    def _read(self, port: serial.Serial) -> None:
        chunk = read_waiting(port, _QUIET_WAIT_S)
        deadline_s = time.monotonic() + _QUIET_WAIT_S
        while chunk:
            for payload in self._deframer.feed(chunk):
                self._take(payload)
            chunk = read_waiting(port, 0) if time.monotonic() < deadline_s else b""

    def _take(self, payload: bytes) -> None:
        self._heard_at_s = time.monotonic()
        if packet := log_packet(payload):
            self._periods.add(packet, self._heard_at_s)
            self.last_packets.append(packet)
        elif diag_frames.is_refusal(payload):
            raise OSError("the modem refused the log mask; its DIAG logging may be locked")

    def close(self) -> None:
        if self._port.is_open:
            with contextlib.suppress(OSError), self._port.in_use() as port:
                port.write(diag_frames.frame(diag_frames.LOGGING_OFF))
        self._port.close()


class DiagFileSource:
    """Plays a capture once, with its long silences shortened."""

    name = "diag"
    interval_s = 0.1

    def __init__(self, path: Path, start_s: float) -> None:
        self._waiting: deque[LinkSample] = deque()
        end_s, previous_s = start_s, None
        for time_s, carriers in groupby(parse_file("diag", path), key=lambda c: c.time_s):
            gap_s = FILE_PERIOD_S if previous_s is None else time_s - previous_s
            end_s, previous_s = end_s + min(gap_s, _MAX_CAPTURE_GAP_S), time_s
            self._waiting += as_one_sample(list(carriers), self.name, end_s, FILE_PERIOD_S)
        if not self._waiting:
            raise InputError(f"{path}: holds no readable 0xB173, 0xB063 or 0xB887 log")

    def poll(self, now_s: float) -> list[LinkSample]:
        due = []
        while self._waiting and self._waiting[0].time_s <= now_s:
            due.append(self._waiting.popleft())
        return due
