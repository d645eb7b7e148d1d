"""A modem's AT port. Replies hold cell ids, so they are parsed and never logged."""

import contextlib
import math
import re
import time

import serial

from modem_bridge.parsers import at, at_quectel
from modem_bridge.parsers.values import LTE, NR
from modem_bridge.sample import LinkSample
from modem_bridge.sources.carriers import as_one_sample
from modem_bridge.sources.serial_port import SerialPort, read_waiting

# These only ask; none changes a setting.
QUERIES = (
    'AT+QENG="servingcell"',
    "AT+QCAINFO",
    "AT!GSTATUS?",
    "AT!NRINFO?",
    "AT+CPSI?",
    "AT+CNWINFO?",
    "AT+GTCCINFO?",
    "AT+XMCI=1",
    "AT+QCSQ",
    "AT^HCSQ?",
    "AT+CESQ",
    "AT+CSQ",
)
# Polling these has coincided with baseband restarts, so they are opt-in, and only the technology
# in use is asked about.
_CSI_QUERIES = {
    LTE: ('AT+QNWCFG="lte_csi_ext"', 'AT+QNWCFG="lte_csi"'),
    NR: ('AT+QNWCFG="nr5g_csi_ext"', 'AT+QNWCFG="nr5g_csi"'),
}
_CSI_SWITCHES = 'AT+QNWCFG="csi_ctrl"'
_CHECK_SWITCHES_S = 30.0
_FINAL_LINE = re.compile(rb"(?:^|[\r\n])(OK|ERROR|\+CM[ES] ERROR[^\r\n]*) ?[\r\n]")
_MAX_REPLY_BYTES = 16_384
_ASK_AGAIN_S = 300.0  # a modem that is starting refuses commands that it will later answer


class AtSource:
    name = "at"
    interval_s = 1.0

    def __init__(self, port: str, *, with_csi: bool = False, reply_timeout_s: float = 1.0) -> None:
        self._port = SerialPort(port)
        self._with_csi, self._reply_timeout_s = with_csi, reply_timeout_s
        self._refused_at_s: dict[str, float] = {}
        self._answered: set[str] = set()
        self._switches_checked_s = -math.inf
        self._switches_before: tuple[int, int] | None = None
        self.last_reply = ""

    def poll(self, now_s: float) -> list[LinkSample]:
        started_s, is_new = time.monotonic(), not self._port.is_open
        with self._port.in_use() as port:
            if is_new:  # it may be another modem now
                self._refused_at_s.clear()
                self._answered.clear()
                self._switches_checked_s = -math.inf
                self._check_alive(port)
            text = "".join(self._ask(port, query, now_s) for query in QUERIES)
            if not text:
                raise OSError("the modem answers none of the known signal queries")
            if self._with_csi and (sample := as_one_sample(at.parse(text), self.name, now_s)):
                text += self._ask_csi(port, sample[0].rat or "", now_s)
        self.last_reply = text
        return as_one_sample(at.parse(text), self.name, now_s + time.monotonic() - started_s)

    def _ask_csi(self, port: serial.Serial, rat: str, now_s: float) -> str:
        if rat in _CSI_QUERIES and self._switches_checked_s == -math.inf:
            self._turn_csi_on(port, now_s)
        for query in _CSI_QUERIES.get(rat, ()):
            if at.parse(reply := self._ask(port, query, now_s)):
                return reply
        if rat in _CSI_QUERIES and now_s - self._switches_checked_s >= _CHECK_SWITCHES_S:
            self._turn_csi_on(port, now_s)  # a restart may have turned it off
        return ""

    def _turn_csi_on(self, port: serial.Serial, now_s: float) -> None:
        """Until then, the CSI queries give zeros."""
        self._switches_checked_s = now_s
        switches = at_quectel.csi_switches(self._ask(port, _CSI_SWITCHES, now_s))
        if switches != (1, 1):
            self._ask(port, f"{_CSI_SWITCHES},1,1", now_s)
            self._switches_before = self._switches_before or switches

    def _ask(self, port: serial.Serial, query: str, now_s: float) -> str:
        """Empty if the modem does not answer this query."""
        if now_s - self._refused_at_s.get(query, -math.inf) < _ASK_AGAIN_S:
            return ""
        final, reply = self._exchange(port, query)
        if final == b"OK":
            self._answered.add(query)
            return reply.decode("ascii", errors="replace")
        if final is None:
            self._check_alive(port)
        if query not in self._answered:  # one that has worked may fail for a moment
            self._refused_at_s[query] = now_s
        return ""

    def _check_alive(self, port: serial.Serial) -> None:
        # The first try may only finish a half-typed line that the modem still holds.
        if not any(self._exchange(port, "AT")[0] == b"OK" for _ in range(2)):
            raise OSError("no answer to AT; the modem is stuck, or this is not its AT port")

    def _exchange(self, port: serial.Serial, command: str) -> tuple[bytes | None, bytes]:
        """The final line, or None if none came in time, and all that came before it."""
        port.reset_input_buffer()
        port.write(command.encode() + b"\r")
        reply, deadline_s = b"", time.monotonic() + self._reply_timeout_s
        while time.monotonic() < deadline_s and len(reply) < _MAX_REPLY_BYTES:
            reply += read_waiting(port, deadline_s - time.monotonic())
            if final := _FINAL_LINE.search(reply):
                return final[1], reply[: final.end()]
        return None, reply

    def close(self) -> None:
        if self._port.is_open and self._switches_before:
            with contextlib.suppress(OSError), self._port.in_use() as port:
                self._exchange(port, "{},{},{}".format(_CSI_SWITCHES, *self._switches_before))
        self._port.close()
