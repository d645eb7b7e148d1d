"""Replies with their identifiers removed, that still parse to the same readings.

Each function keeps only what it knows to be harmless, so a form never seen before is safe too.
"""

import json
import re
from collections.abc import Callable, Iterable

from modem_bridge.parsers import android, at, diag_frames, diag_logs, iw, qmicli
from modem_bridge.parsers.android_sims import is_known_number
from modem_bridge.sample import LinkSample

_MAX_CHARACTERS = 8192
_AT_LINE = re.compile(
    r"\+(?:QENG|QCAINFO|QCSQ|QNWCFG|CPSI|CNWINFO|GTCCINFO|XMCI|CESQ|CSQ):|\^HCSQ:"
    r"|^\s*[12],\d+,|service cell|RS(?:RP|RQ|SI)|SINR|\bbw\b"
)
# An address or an operator's code is one word, so that no piece of it passes for a number.
_WORD = re.compile(r"-?\w+(?:[.:-]\w+)*")
_HARMLESS = re.compile(
    r"-\d{1,5}(?:\.\d\d?)?|LTE|NR|NR5G(?:[-_]N?SA)?|WCDMA|GSM|[FT]DD|[PS]CC|BAND|servingcell"
    r"|(?:NO)?CONN(?:ECT)?|RS(?:RP|RQ|SI)|SI?NR|dBm?|MHz|QENG|QCAINFO|QCSQ|QNWCFG|CPSI|CNWINFO"
    r"|GTCCINFO|XMCI|CESQ|CSQ|HCSQ"
)
_DUMPSYS_FACT = re.compile(
    r"Phone Id ?= ?\d{1,3}\b|mCellBandwidths=\[[\d, ]*\]|mDataConnectionState ?= ?-?\w+"
    r"|\bm(?:ActiveDataSub|DefaultDataSub|DefaultSub|DefaultPhone|Sub)Id ?= ?-?\d{1,6}\b"
    r"|mSignalStrength=.*|local logs:"
)
_LOGGED_SLOT = re.compile(r"\b(?:subId|phoneId) ?= ?\d{1,6}\b")
_TERMUX_LEVEL = re.compile(r"(?:ss_|csi_)?(?:rsrp|rsrq|rssi|sinr)|dbm")
_TERMUX_IDENTITIES = ("ci", "nci", "cid", "mcc", "mnc")


def redact(kind: str, text: str) -> str:
    """Empty for a kind whose replies are not known."""
    if kind == "at":
        return _masked(_lines(text, _AT_LINE), at.parse)
    if kind == "iw":
        return _masked(_lines(text, re.compile(r"^\s*(?:signal|rx bitrate):")), iw.parse)
    if kind == "qmicli":
        return _masked(_lines(text, re.compile(r"^\s*[\w /+-]{1,20}:\s*(?:'.*')?$")), qmicli.parse)
    if kind == "android":
        return _termux(text) if android.is_termux(text) else _dumpsys(text)
    return _mmcli(text) if kind == "mmcli" else ""


def redact_packets(packets: Iterable[diag_logs.LogPacket]) -> bytes:
    """A .qmdl file, whose time counts from its first packet."""
    frames, first_s = [], None
    for packet in map(diag_logs.without_identifiers, packets):
        first_s = packet.time_s if first_s is None else first_s
        packet = packet._replace(time_s=max(packet.time_s - first_s, 0))
        frames.append(diag_frames.frame(diag_logs.log_payload(packet)))
    return b"".join(frames)


def _lines(text: str, wanted: re.Pattern[str]) -> str:
    return "\n".join(filter(wanted.search, text.splitlines()))[:_MAX_CHARACTERS]


def _masked(text: str, parse: Callable[[str], list[LinkSample]]) -> str:
    """Each word becomes 9s and Xs of its own shape, unless that would change a reading."""
    readings = parse(text)
    for word in _WORD.finditer(text):
        if not _HARMLESS.fullmatch(word[0]):
            mask = re.sub(r"[^\W\d]", "X", re.sub(r"\d", "9", word[0]))
            masked = text[: word.start()] + mask + text[word.end() :]
            text = masked if parse(masked) == readings else text
    return text


def _dumpsys(text: str) -> str:
    kept = []
    for line in text.splitlines():
        kept += _DUMPSYS_FACT.findall(line)
        if len(logged := _LOGGED_SLOT.findall(line)) > 1:
            kept.append(" ".join(logged))
    return "\n".join(kept)


def _termux(text: str) -> str:
    """Cell and operator numbers become 1, 2, 3..., since only their equality tells two SIMs."""
    cells, stand_ins = [], dict[tuple[str, int], int]()
    for cell in android.registered_cells(text):
        kept = {"type": cell["type"], "registered": True}
        for key, value in cell.items():
            if _TERMUX_LEVEL.fullmatch(key) and isinstance(value, int | float):
                kept[key] = value
            elif key in _TERMUX_IDENTITIES and is_known_number(key, value):
                kept[key] = stand_ins.setdefault((key, int(str(value))), len(stand_ins) + 1)
        cells.append(kept)
    return json.dumps(cells)


def _mmcli(text: str) -> str:
    try:
        return json.dumps({"modem": {"signal": json.loads(text)["modem"]["signal"]}})
    except (ValueError, LookupError, TypeError, RecursionError):
        return ""
