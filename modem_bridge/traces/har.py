"""A browser's HAR: the link as its media downloads measured it. No address is kept."""

import re
from collections import Counter
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.json_files import JsonObject, member, number
from modem_bridge.traces.plausible import checked_trace
from modem_bridge.traces.trace import Floats, Origin, Trace

FORMAT = "har"
_MEDIA_TYPE = re.compile(r"(video|audio)/(?!.*(mpegurl|mpd))|application/(mp4|.*yt-ump)", re.I)
_VAGUE_TYPE = re.compile(r"$|.*octet-stream|x-unknown|text/plain|text/vnd\.(qt|trolltech)", re.I)
_MEDIA_PATH = re.compile(r"[^?#]*\.(m4[sav]|mp4[av]?|cmf[av]|m2?ts|ts|webm|aac|ism[av])\b", re.I)
# Less than about one initial congestion window arrives at once, whatever the link.
_SMALLEST_BYTES, _SHORTEST_S = 16_000, 0.002
_COLUMNS = {
    "time": Origin("startedDateTime and timings", "ms"),
    "rate": Origin("response size", "bytes in the time to receive them"),
}


class Download(NamedTuple):
    asked_s: float
    first_byte_s: float
    end_s: float
    size_bytes: float


class Skipped(NamedTuple):
    cause: str


def shrink(fields: JsonObject) -> Download | Skipped | None:
    if "startedDateTime" not in fields or "response" not in fields:
        return None
    response, timings = fields["response"], fields.get("timings")
    kind = str(member(response, "content", "mimeType") or "")
    is_named = _VAGUE_TYPE.match(kind) and _MEDIA_PATH.match(str(member(fields, "request", "url")))
    if not (_MEDIA_TYPE.match(kind) or is_named):
        return Skipped("requests that are not media")
    status = number(member(response, "status"))
    sizes = [number(member(response, key)) for key in ("_transferSize", "bodySize")]
    sizes.append(number(member(response, "content", "size")))
    size_bytes = next((size for size in sizes if size >= 0), 0.0)  # -1 stands for unknown
    if fields.get("_fromCache") or status == 304 or (status in (200, 206) and not size_bytes):
        return Skipped("downloads from the cache")
    if status not in (200, 206):
        return Skipped("downloads that failed")
    # `ssl` is part of `connect`, and -1 stands for a phase that did not happen.
    phases = ("blocked", "dns", "connect", "send", "wait", "receive")
    *setup_s, wait_s, receive_s = (max(0, number(member(timings, key))) / 1000 for key in phases)
    try:
        started = datetime.fromisoformat(fields["startedDateTime"])
        asked_s = started.replace(tzinfo=started.tzinfo or UTC).timestamp() + sum(setup_s)
    except (TypeError, ValueError, OverflowError):
        return Skipped("downloads without a time")
    if size_bytes < _SMALLEST_BYTES or receive_s < _SHORTEST_S:
        return Skipped("downloads too short to time")
    return Download(asked_s, asked_s + wait_s, asked_s + wait_s + receive_s, size_bytes)


def read(name: str, documents: list[Any]) -> Trace | None:
    """None if they are not of this format."""
    logs = [log for each in documents if type(log := member(each, "log", "entries")) is list]
    if not logs:
        return None
    entries = [entry for log in logs for entry in log]
    dropped = Counter(entry.cause for entry in entries if isinstance(entry, Skipped))
    downloads = np.array([entry for entry in entries if isinstance(entry, Download)])
    if not len(downloads):
        causes = "".join(f" ({cause}: {count})" for cause, count in dropped.items())
        raise InputError(
            f"{name}: the HAR holds no media download to measure{causes}; "
            "record it while a video plays, with the cache off"
        )
    start_s = downloads[:, 0].min()
    asked_s, first_byte_s, end_s = (downloads[:, :3] - start_s).round(5).T
    edges_s = np.unique([asked_s, first_byte_s, end_s])

    def summed(from_s: Floats, to_s: Floats, values: Floats | float) -> Floats:
        """For each span between two edges, over the downloads that cover it."""
        changes = np.zeros(len(edges_s))
        np.add.at(changes, np.searchsorted(edges_s, from_s), values)
        np.subtract.at(changes, np.searchsorted(edges_s, to_s), values)
        return changes.cumsum()[:-1]

    own_mbps = downloads[:, 3] * 8 / 1e6 / np.maximum(end_s - first_byte_s, _SHORTEST_S)
    rate_mbps = summed(first_byte_s, end_s, own_mbps).clip(0)
    receiving = np.flatnonzero(summed(first_byte_s, end_s, 1))
    busy = np.flatnonzero(summed(asked_s, end_s, 1))
    # The wait for a first byte is no outage, so it takes the rate that follows it.
    measured = np.append(receiving, 0)[np.searchsorted(receiving, busy)]
    dropped["pauses between downloads"] = len(rate_mbps) - len(busy)
    return checked_trace(
        name,
        FORMAT,
        np.diff(edges_s)[busy],
        rate_mbps[measured],
        start_s=start_s,
        rows=len(downloads),
        dropped=dropped,
        columns=_COLUMNS,
        units_are_certain=True,
    )
