"""The AT replies of 3GPP TS 27.007, which almost every modem gives."""

from collections.abc import Iterator

from modem_bridge.parsers.values import LTE, NR, indexed, reading, replies, scaled
from modem_bridge.sample import LinkSample

_TOP_RSSI_INDEX = 31


def csq(text: str) -> Iterator[LinkSample]:
    for fields in replies(text, "+CSQ:"):
        if (index := fields[1]) is not None and 0 <= index <= _TOP_RSSI_INDEX:
            yield reading(None, rssi_dbm=scaled(index, 2, -113))


def lte_levels(rsrp_index: float | None, rsrq_index: float | None) -> dict[str, float | None]:
    return {"rsrp_dbm": indexed(rsrp_index, 1, -141), "rsrq_db": indexed(rsrq_index, 0.5, -20)}


def nr_levels(rsrp_index: float | None, rsrq_index: float | None) -> dict[str, float | None]:
    return {"rsrp_dbm": indexed(rsrp_index, 1, -157), "rsrq_db": indexed(rsrq_index, 0.5, -43.5)}


def cesq(text: str) -> Iterator[LinkSample]:
    for fields in replies(text, "+CESQ:"):
        lte = reading(LTE, "cellular", **lte_levels(fields[6], fields[5]))
        sinr_db = indexed(fields[9], 0.5, -23.5)
        nr = reading(NR, "cellular", **nr_levels(fields[8], fields[7]), sinr_db=sinr_db)
        yield from (leg for leg in (lte, nr) if leg.known_values())
