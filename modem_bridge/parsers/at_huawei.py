"""Huawei's ^HCSQ. Its values are steps of a scale, and a step's lower edge is given."""

from collections.abc import Iterator

from modem_bridge.parsers.values import LTE, NR, OLDER_RATS, indexed, reading, replies
from modem_bridge.sample import LinkSample


def hcsq(text: str) -> Iterator[LinkSample]:
    """The modem also sends these unasked, so only the last one counts."""
    for fields in replies(text, "^HCSQ:")[-1:]:
        at = 1 if fields[1] is None else 3  # some put their two report settings first
        mode = fields.text(at)
        rssi_dbm = indexed(fields[at + 1], 1, -121)
        if mode == "LTE":
            cell = reading(
                LTE,
                rssi_dbm=rssi_dbm,
                rsrp_dbm=indexed(fields[at + 2], 1, -141),
                sinr_db=indexed(fields[at + 3], 0.2, -20.2),
                rsrq_db=indexed(fields[at + 4], 0.5, -20),
            )
        elif mode == "NR":
            # By the manual's scale, RSRQ came out 5 dB above the same modems' own ^MONSC.
            cell = reading(
                NR,
                rsrp_dbm=indexed(fields[at + 1], 1, -141),
                sinr_db=indexed(fields[at + 2], 0.2, -20.2),
            )
        elif mode in OLDER_RATS:
            cell = reading(mode, rssi_dbm=rssi_dbm)
        else:
            continue
        if cell.known_values():
            yield cell
