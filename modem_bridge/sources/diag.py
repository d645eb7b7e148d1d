"""Qualcomm DIAG, from a serial port or from a capture played at its own pace."""

import contextlib
import time
from collections import deque
from itertools import groupby
from pathlib import Path

from modem_bridge.errors import InputError
from modem_bridge.parsers import diag_frames
from modem_bridge.parsers.diag import FILE_PERIOD_S, GrantMeter
from modem_bridge.parsers.diag_logs import LOG_CODES, log_packet
from modem_bridge.parsers.files import parse_file
from modem_bridge.sample import LinkSample
from modem_bridge.sources.carriers import as_one_sample
from modem_bridge.sources.serial_port import SerialPort

_PERIOD_S = 0.5
_READ_BYTES = 65_536
_GATHER_S = 0.01  # waking for every packet would cost more than decoding it
_MAX_CAPTURE_GAP_S = 10.0


class DiagSource:
    """A poll reads for a whole period, since the port's own buffer holds only a few kB."""

    name = "diag"
    interval_s = 0.0

    def __init__(self, port: str, silence_limit_s: float = 5.0) -> None:
        self._port, self._silence_limit_s = SerialPort(port), silence_limit_s
        self._deframer, self._meter = diag_frames.Deframer(), GrantMeter()
        self._heard_at_s = self._asked_at_s = 0.0

    def poll(self, now_s: float) -> list[LinkSample]:
        started_s, is_new = time.monotonic(), not self._port.is_open
        with self._port.in_use() as port:
            if is_new:
                self._deframer, self._meter = diag_frames.Deframer(), GrantMeter()
                port.timeout, self._heard_at_s = 0, started_s
            quiet_s = started_s - max(self._heard_at_s, self._asked_at_s)
            if started_s - self._heard_at_s > 2 * self._silence_limit_s:
                raise OSError("no DIAG answer; the modem is stuck, or this is not its DIAG port")
            if is_new or quiet_s > self._silence_limit_s:
                # An idle modem logs nothing. Its answer tells that from a dead one, and a modem
                # that has restarted gets its mask back.
                port.write(diag_frames.frame(diag_frames.log_mask_request(LOG_CODES)))
                self._asked_at_s = started_s
            while time.monotonic() - started_s < _PERIOD_S:
                time.sleep(_GATHER_S)
                while chunk := port.read(_READ_BYTES):
                    self._take(chunk)
                    if time.monotonic() - started_s >= _PERIOD_S:
                        break
        period_s = time.monotonic() - started_s
        carriers = self._meter.close_period(now_s + period_s, period_s)
        return as_one_sample(carriers, self.name, now_s + period_s, period_s)

    def _take(self, chunk: bytes) -> None:
        for payload in self._deframer.feed(chunk):
            self._heard_at_s = time.monotonic()
            if packet := log_packet(payload):
                self._meter.add(packet)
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
