"""Saved output of any interface, by the kind's name."""

from collections.abc import Callable
from pathlib import Path

from modem_bridge.errors import InputError
from modem_bridge.parsers import android, at, diag, iw, mmcli, qmicli, srsue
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
_MAX_TEXT_BYTES = 64 * 2**20


def parse_file(kind: str, path: Path) -> list[LinkSample]:
    if kind in TEXT_PARSERS:
        # A serial capture may hold line noise, zero bytes included.
        return TEXT_PARSERS[kind](read_text(path, _MAX_TEXT_BYTES, noisy=kind == "at"))
    if kind != "diag":
        raise InputError(f"KIND: got {kind!r}; choose from diag, {', '.join(TEXT_PARSERS)}")
    content = read_bytes(path)
    try:
        return diag.parse(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
