"""iperf3's reports, as JSON or text. Tests in one file follow each other without their pauses."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces.json_files import JsonObject, member, number
from modem_bridge.traces.plausible import checked_trace
from modem_bridge.traces.trace import Origin, Trace
from modem_bridge.traces.units import mbps_per

FORMAT = "iperf3"
_NUMBER = r"\d{1,15}(?:[.,]\d+)?"
_LINE = re.compile(
    rf"\[ *(\d+|SUM) *\](?:\[([RT])X-[CS]\])?[ \t]*({_NUMBER}) ?- *({_NUMBER})[ \t]+sec[ \t]+"
    rf"{_NUMBER} \w+[ \t]+({_NUMBER}) ([KMG]?)(bits|Bytes)/sec(.*)",
    re.IGNORECASE,
)
_SENDER_COLUMNS = re.compile(r"Interval.*(Cwnd|Total Datagrams)")
_SENDER_NOTE = (
    "the rates are the sender's, so they include its buffer and may be the uplink's; "
    "for the downlink, run the client with -R"
)
_SUMMARIES, _OMITTED = "summary lines", "intervals that the test omitted"


class Interval(NamedTuple):
    period_s: float
    rate_mbps: float
    is_omitted: bool
    is_sent: bool


def shrink(fields: JsonObject) -> Interval | None:
    if "streams" not in fields or "sum" not in fields:
        return None
    total = fields["sum"]
    if member(total, "sender") and "sum_bidir_reverse" in fields:
        total = fields["sum_bidir_reverse"]
    period_s = number(member(total, "seconds"))
    if np.isnan(period_s):
        period_s = number(member(total, "end")) - number(member(total, "start"))
    rate_mbps = number(member(total, "bits_per_second")) / 1e6
    flags = (member(total, flag) is True for flag in ("omitted", "sender"))
    return Interval(period_s, rate_mbps, *flags)


def read_json(name: str, documents: list[Any]) -> Trace | None:
    """From -J or --json-stream. None if they are of neither."""
    intervals, starts_s, errors, is_iperf = [], [], [], False
    for document in (each for top in documents for each in (top if type(top) is list else [top])):
        event, data = member(document, "event"), member(document, "data")
        if type(listed := member(document, "intervals")) is list:
            intervals += listed
            starts_s.append(number(member(document, "start", "timestamp", "timesecs")))
            errors.append(member(document, "error"))
        elif event == "interval":
            intervals.append(data)
        elif event == "start":
            starts_s.append(number(member(data, "timestamp", "timesecs")))
        elif event == "error":
            errors.append(data)
        else:
            continue
        is_iperf = True
    if not is_iperf:
        return None
    if not intervals and (error := next(filter(None, errors), None)):
        raise InputError(f"{name}: the iperf3 test failed ({str(error)[:100]!r}); run it again")
    for place, each in enumerate(intervals, start=1):
        if not (isinstance(each, Interval) and each.period_s >= 0 and each.rate_mbps >= 0):
            raise InputError(
                f"{name}: interval {place}: its sum needs seconds and bits_per_second, as numbers "
                "of zero or more; correct or remove it"
            )
    columns = {"time": Origin("sum.seconds", "s"), "rate": Origin("sum.bits_per_second", "bit/s")}
    return _trace(name, intervals, Counter(), columns, starts_s[0] if starts_s else None)


def read_text(name: str, text: Text) -> Trace | None:
    """None if the text does not begin like this format."""
    if "/sec" not in text.head.lower() or not _LINE.search(text.head):
        return None
    dropped: Counter[str] = Counter()
    intervals = _text_intervals(text, dropped, is_sent=bool(_SENDER_COLUMNS.search(text.head)))
    columns = {"time": Origin("Interval", "s"), "rate": Origin("Bitrate", "the unit in each cell")}
    return _trace(name, intervals, dropped, columns, None)


def _text_intervals(text: Text, dropped: Counter[str], *, is_sent: bool) -> Iterator[Interval]:
    """Parallel streams are added up. Of a test in both directions, the received half counts."""
    lines = (line for block in text.blocks() for line in _LINE.findall(block))
    received = (line for line in lines if line[1] != "T")
    last_start_s = last_end_s = 0.0
    for times, group in groupby(received, key=lambda line: line[2:4]):
        start_s, end_s = (float(time.replace(",", ".")) for time in times)
        # Old releases do not label the line that spans the whole test.
        spans_test = start_s == 0 < last_start_s and end_s > (last_start_s + last_end_s) / 2
        streams, is_omitted = {}, False
        for stream, role, _, _, rate, prefix, base, rest in group:
            if spans_test or "sender" in rest or "receiver" in rest:
                dropped[_SUMMARIES] += 1
                continue
            # iperf counts bits in thousands and bytes in 1024s.
            binary = "i" if prefix and base.lower() == "bytes" else ""
            unit_mbps = mbps_per(f"{prefix}{binary}{base}/s") or 0.0
            streams[stream] = float(rate.replace(",", ".")) * unit_mbps
            is_omitted, is_sent = "omitted" in rest, is_sent and not role
        if streams and end_s >= start_s:
            last_start_s, last_end_s = (0.0, 0.0) if is_omitted else (start_s, end_s)
            rate_mbps = streams.get("SUM", sum(streams.values()))
            yield Interval(end_s - start_s, rate_mbps, is_omitted, is_sent)
        elif not spans_test:
            last_start_s = last_end_s = 0.0


def _trace(
    name: str,
    intervals: Iterable[Interval],
    dropped: Counter[str],
    columns: dict[str, Origin],
    start_s: float | None,
) -> Trace:
    period_s, rate_mbps, is_sent = array("d"), array("d"), False
    for interval in intervals:
        if interval.is_omitted:
            dropped[_OMITTED] += 1
        elif interval.period_s > 0:
            period_s.append(interval.period_s)
            rate_mbps.append(interval.rate_mbps)
            is_sent |= interval.is_sent
    if not period_s:
        raise InputError(f"{name}: the iperf3 report holds no intervals; run it with -i 1")
    return checked_trace(
        name,
        FORMAT,
        np.array(period_s),
        np.array(rate_mbps),
        start_s=start_s,
        dropped=dropped,
        columns=columns,
        notes=[_SENDER_NOTE] if is_sent else [],
        units_are_certain=True,
    )
