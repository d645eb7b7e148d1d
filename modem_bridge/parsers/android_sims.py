"""Which SIM of an Android phone carries the data. Its levels alone describe the link."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

Cell = Mapping[str, object]  # one entry of termux-telephony-cellinfo

_SLOT_TITLE = r"Phone Id ?= ?(\d{1,3})"
_CONNECTED = re.compile(r"mDataConnectionState ?= ?(?:2\b|CONNECTED)")
_HAS_SIGNAL = re.compile(r"\b(?:rsrp|rscp|rssi|ss|cdmaDbm) ?= ?-\d\d|ssRsrp ?= ?-?\d{2,3}\b")
_NO_CELL = (0, 2**28 - 1, 2**31 - 1, 2**36 - 1)


class Slot(NamedTuple):
    """One SIM slot's part of `dumpsys telephony.registry`."""

    number: int
    before: str  # holds its service state
    signal: str
    after: str  # holds its data connection's state


def slots(dump: str) -> list[Slot]:
    parts = dump.partition("local logs:")[0].split("mSignalStrength=")
    found = []
    for place, (before, rest) in enumerate(pairwise(parts)):
        *title, own = re.split(_SLOT_TITLE, before)
        signal, _, after = rest.partition("\n")
        number = int(title[-1]) if title else place
        found.append(Slot(number, own, signal, re.split(_SLOT_TITLE, after)[0]))
    return found


def data_slot(dump: str) -> Slot | None:
    """None if the dump does not tell."""
    every = slots(dump)
    named = _data_slot_number(dump, every)
    for chosen in (
        [slot for slot in every if slot.number == named],
        [slot for slot in every if _CONNECTED.search(slot.after)],
        [slot for slot in every if _HAS_SIGNAL.search(slot.signal)],
        every,
    ):
        if len(chosen) == 1:
            return chosen[0]
    return None


def _data_slot_number(dump: str, every: Sequence[Slot]) -> int | None:
    """The dump names the data subscription, and only here and there which slot holds it."""
    subscription = _number("mActiveDataSubId", dump) or _number("mDefaultDataSubId", dump)
    if subscription is None:
        return None
    for slot in every:
        if _number("mSubId", slot.before + "\n" + slot.after) == subscription:
            return slot.number
    # The default subscription is the one for calls, which need not be the one for data.
    if _number("mDefaultSubId", dump) == subscription:
        return _number("mDefaultPhoneId", dump)
    for line in reversed(dump.splitlines()):  # the log's newest line that names both
        if (
            _number("subId", line) == subscription
            and (slot_id := _number("phoneId", line)) is not None
        ):
            return slot_id
    return None


def _number(key: str, text: str) -> int | None:
    found = re.search(rf"\b{key} ?= ?(\d{{1,6}})\b", text)
    return int(found[1]) if found else None


def cells_of_one_sim(registered: Sequence[Cell]) -> Sequence[Cell]:
    """Termux lists the serving cells of all SIMs alike. Empty if they may be of two."""
    # Two SIMs on one cell have the same levels.
    cells = list({_identity(cell) or id(cell): cell for cell in registered}.values())
    if len(cells) <= 1:
        return cells
    by_type = {str(cell.get("type")).upper(): cell for cell in cells}
    if len(cells) > 2 or by_type.keys() != {"LTE", "NR"}:
        return []
    # An NR leg beside its LTE anchor has no cell number, and no other operator.
    operators = {_operator(cell) for cell in cells} - {None}
    return cells if len(operators) <= 1 and _identity(by_type["NR"]) is None else []


def is_known_number(key: str, value: object) -> bool:
    """For a cell's or an operator's number. Unknown is absent, null, 0 or all ones."""
    if not re.fullmatch(r"[0-9]{1,11}", str(value)):
        return False
    number = int(str(value))
    return number < 1000 if key in ("mcc", "mnc") else number not in _NO_CELL


def _identity(cell: Cell) -> tuple[object, ...] | None:
    for key in ("ci", "nci", "cid"):
        if is_known_number(key, cell.get(key)):
            return key, int(str(cell[key])), _operator(cell)
    return None


def _operator(cell: Cell) -> tuple[int, ...] | None:
    """The codes are numbers for LTE, and text for NR."""
    codes = [int(str(cell[key])) for key in ("mcc", "mnc") if is_known_number(key, cell.get(key))]
    return tuple(codes) if len(codes) == 2 else None
