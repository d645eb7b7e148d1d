"""JSON as tools and people leave it: several documents in a file, with chatter between them."""

import json
import math
import re
from collections.abc import Callable
from typing import Any

from modem_bridge.errors import InputError
from modem_bridge.text import Text

JsonObject = dict[str, Any]
# Comments, a code fence, and what iperf3 prints to the same terminal.
_CHATTER = re.compile(r"(?:\s|(?://|#|```|warning:|iperf3:).*+)*+", re.IGNORECASE)
_OPENING = re.compile(r'\{|\[\s*[{\]\["]')  # but not iperf3's "[  5]"


def _skip_chatter(text: str, start: int) -> int:
    chatter = _CHATTER.match(text, start)
    return chatter.end() if chatter else start


def is_json(head: str) -> bool:
    start = _skip_chatter(head, 0)
    return bool(_OPENING.match(head, start))


def read_documents(name: str, text: Text, shrink: Callable[[JsonObject], Any] = dict) -> list[Any]:
    """`shrink` replaces each object as it is read, so that a large file need not be held whole."""
    content = ""
    for piece in text.pieces():
        content += piece  # grows in place, where a join would hold the text twice
    decoder, documents, at = json.JSONDecoder(object_hook=shrink), [], 0
    try:
        while (at := _skip_chatter(content, at)) < len(content):
            document, at = decoder.raw_decode(content, at)
            documents.append(document)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: not valid JSON ({error}); correct or export it again") from error
    return documents


def number(value: object) -> float:
    """NaN unless it is a finite number, or the text of one."""
    try:
        result = float(value) if type(value) in (int, float, str) else math.nan  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        return math.nan
    return result if abs(result) < 1e30 else math.nan


def member(value: object, *path: str) -> Any:
    """None where the path leads nowhere."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value
