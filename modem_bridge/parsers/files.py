"""Saved output of any interface, by the kind's name."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from modem_bridge.errors import InputError
from modem_bridge.parsers import android, at, diag, iw, mmcli, qmicli, srsue
from modem_bridge.parsers.report import is_report, reported_sources
from modem_bridge.sample import LinkSample
from modem_bridge.text import read_bytes, read_text

TEXT_PARSERS: dict[str, Callable[[str], list[LinkSample]]] = {
    "at": at.parse,
    "mmcli": mmcli.parse,
    "qmicli": qmicli.parse,
    "srsue": srsue.parse,
    "android": android.parse,
    "iw": iw.parse,
}
REPORT = "report"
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
        text = read_text(path, _MAX_TEXT_BYTES, noisy=kind == "at")
    try:
        if kind == REPORT or is_report(text):
            return _parse_report(kind, text)
        return diag.parse(content) if kind == "diag" else TEXT_PARSERS[kind](text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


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
