"""Small conversions that the parsers share. None is unknown, in and out."""

import math
import re
from collections.abc import Sequence

from modem_bridge.sample import LinkSample, Network

LTE, NR = "LTE", "NR"
OLDER_RATS = ("GSM", "WCDMA", "TDSCDMA", "CDMA", "EVDO")
LTE_MHZ_BY_RESOURCE_BLOCKS: dict[float | None, float] = {
    6: 1.4,
    15: 3,
    25: 5,
    50: 10,
    75: 15,
    100: 20,
}
LTE_MHZ_BY_INDEX: dict[float | None, float] = dict(enumerate(LTE_MHZ_BY_RESOURCE_BLOCKS.values()))
# 29 to 31 always mark a retransmission, and 28 does so under the 256QAM table.
FIRST_RESERVED_MCS = 28
_NO_INDEX = 255


def number(text: str | None) -> float | None:
    try:
        value = float((text or "").replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def scaled(value: float | None, step: float, offset: float = 0) -> float | None:
    return None if value is None else round(value * step + offset, 6)


def negative(level: float | None) -> float | None:
    """For a level that is always below zero, and that some devices print without its sign."""
    return None if level is None else -abs(level)


def indexed(index: float | None, step: float, offset: float) -> float | None:
    """The lower edge of a step on one of 3GPP's reporting scales."""
    return None if index == _NO_INDEX else scaled(index, step, offset)


def reading(rat: str | None, network: Network = "cellular", **values: float | None) -> LinkSample:
    """A sample not yet placed in time, with sentinels made unknown."""
    return LinkSample(0.0, 0.0, "", network, rat, **values).plausible()  # type: ignore[arg-type]


class Fields:
    """One comma-separated reply. Places count from 1, as in the vendors' manuals."""

    def __init__(self, line: str) -> None:
        # Operator names are quoted and may hold commas.
        unquoted = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", " "), line)
        self._cells: Sequence[str] = [cell.strip() for cell in unquoted.split(",")]

    def __len__(self) -> int:
        return len(self._cells)

    def text(self, place: int) -> str:
        return self._cells[place - 1].upper() if 1 <= place <= len(self) else ""

    def __getitem__(self, place: int) -> float | None:
        return number(self.text(place))


def replies(text: str, prefix: str) -> list[Fields]:
    """Every reply with this prefix. Some firmware runs two together on one line."""
    parts = re.split(re.escape(prefix), text, flags=re.IGNORECASE)[1:]
    return [Fields(part.partition("\n")[0]) for part in parts]
