"""Saved output of any interface, by the kind's name."""

import json
import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from modem_bridge.errors import InputError
from modem_bridge.parsers import android, at, diag, iw, mmcli, qmicli, srsue
from modem_bridge.parsers.report import is_report, reported_sources
from modem_bridge.sample import LinkSample
from modem_bridge.text import read_bytes, read_text

_log = logging.getLogger(__name__)
TEXT_PARSERS: dict[str, Callable[[str], list[LinkSample]]] = {
    "at": at.parse,
    "mmcli": mmcli.parse,
    "qmicli": qmicli.parse,
    "srsue": srsue.parse,
    "android": android.parse,
    "iw": iw.parse,
}
REPORT = "report"
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # around a reply copied from a bug tracker
_JSON_START = re.compile(r'\s*(?:\[\s*)?\{\s*"|\s*//')
_MAX_TEXT_BYTES = 64 * 2**20


def parse_file(kind: str, path: Path) -> list[LinkSample]:
    """A report of `doctor` gives the readings of that kind, or all for the kind "report"."""
    if kind not in (*TEXT_PARSERS, "diag", REPORT):
        choices = ", ".join(["diag", *TEXT_PARSERS, REPORT])
        raise InputError(f"KIND: got {kind!r}; choose from {choices}")
    if kind == "diag":
        content = read_bytes(path)
        text = content.decode(errors="replace") if content.startswith(b"{") else ""
    else:
        # A serial capture may hold line noise, zero bytes included.
        text = _FENCE.sub("", read_text(path, _MAX_TEXT_BYTES, noisy=kind == "at"))
    try:
        if kind == REPORT or is_report(text):
            return _parse_report(kind, text)
        return diag.parse(content) if kind == "diag" else _parse_text(kind, text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _parse_text(kind: str, text: str) -> list[LinkSample]:
    """Where the cause of finding nothing is known, it is told."""
    if readings := TEXT_PARSERS[kind](text):
        return readings
    if kind == "android" and android.is_data_sim_unclear(text):
        _log.warning("%s, so the levels are unknown", android.UNCLEAR_SIM)
    elif kind in ("android", "mmcli") and _JSON_START.match(text):
        try:
            json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"damaged JSON ({error}); save the tool's output as it is") from None
    return []


def _parse_report(kind: str, text: str) -> list[LinkSample]:
    """Replies are parsed afresh, so a mended parser can be tried on an old report."""
    readings = []
    for entry in reported_sources(text):
        if kind not in (REPORT, entry.kind):
            continue
        if entry.reply and entry.kind == "diag":
            found = diag.parse(entry.capture())
        elif entry.reply and entry.kind in TEXT_PARSERS:
            found = TEXT_PARSERS[entry.kind](entry.reply)
        else:
            found = [sample.plausible() for sample in entry.samples]
        readings += [replace(reading, source=entry.source) for reading in found]
    return readings
