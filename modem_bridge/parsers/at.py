"""Any mix of AT replies, merged into one reading per serving carrier."""

from dataclasses import replace

from modem_bridge.parsers import (
    at_fibocom,
    at_huawei,
    at_quectel,
    at_sierra,
    at_simcom,
    at_standard,
)
from modem_bridge.sample import LinkSample

# The first that gives anything says which technologies are in use; the rest only fill its gaps.
# +CESQ comes late, since it can report an NR leg that is not there.
_BY_TRUST = (
    at_quectel.qeng,
    at_quectel.qcainfo,
    at_sierra.status,
    at_simcom.cpsi,
    at_fibocom.gtccinfo,
    at_fibocom.xmci,
    at_fibocom.rfsts,
    at_quectel.qcsq,
    at_huawei.hcsq,
    at_standard.cesq,
    at_quectel.csi,
    at_simcom.cnwinfo,
    at_standard.csq,
)
_MAX_CARRIERS = 64


def parse(text: str) -> list[LinkSample]:
    """Echoes, unsolicited lines and errors are passed over."""
    text = text.replace("\r", "\n")
    merged: list[LinkSample] = []
    for parse_replies in _BY_TRUST:
        found = list(parse_replies(text))
        merged = _fill(merged, found[:_MAX_CARRIERS]) if merged else found
    return merged


def _fill(trusted: list[LinkSample], others: list[LinkSample]) -> list[LinkSample]:
    merged, filled = list(trusted), set()
    for other in others:
        same = [i for i, known in enumerate(trusted) if other.rat in (None, known.rat)]
        if not same:
            continue
        if other.rat not in filled:
            filled.add(other.rat)
            primary = merged[same[0]]
            merged[same[0]] = replace(primary, **other.known_values() | primary.known_values())  # type: ignore[arg-type]
        elif len(same) == 1 and other.bandwidth_mhz:
            merged.append(other)  # a secondary carrier
    return merged
