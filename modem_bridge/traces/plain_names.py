"""Choosing the time and the rate among columns that bear plain names, or saying why not."""

import re

from modem_bridge.errors import InputError
from modem_bridge.traces.cells import is_number
from modem_bridge.traces.dates import is_day, is_moment
from modem_bridge.traces.headers import SPACES, Header
from modem_bridge.traces.mapped import ColumnMap, link_columns
from modem_bridge.traces.titles import understand

_REMEDY = "name the columns with --columns time=COLUMN[:UNIT],rate=COLUMN[:UNIT]"
_TITLES_SHOWN = 8


def _best(ranks: dict[str, int]) -> list[str]:
    top = max(ranks.values(), default=0)
    return [key for key, rank in ranks.items() if rank == top > 0]


def _times_and_rates(header: Header) -> tuple[list[str], list[str]]:
    """The keys of the likeliest columns for each. There are several only if they tie."""
    cells = dict(zip(header.keys, header.first_row, strict=False))
    titles = {key: understand(header.title(key)) for key in header.keys if key}
    rates = _best({key: title.rate_rank for key, title in titles.items()})
    time_ranks = {}
    for key, title in titles.items():
        cell = cells.get(key, "")
        if is_moment(cell) and not title.is_other_quantity:
            time_ranks[key] = 2 * max(title.time_rank, 2) + 1
        elif not is_day(cell):
            time_ranks[key] = 2 * title.time_rank
    times = _best(time_ranks)
    if times and time_ranks[times[0]] > 4:
        times = times[:1]  # a log may give its time in several ways
    if len(titles) == 2:
        first, second = titles
        others = {key: title for key, title in titles.items() if not title.is_other_quantity}
        if not times and (rates or titles[second].is_placeholder):
            fitting = (
                key for key, each in others.items() if each.s_per_unit or each.is_placeholder
            )
            times = [key for key in fitting if key not in (rates or [second])]
        if times and not rates:
            other = second if times[0] == first else first
            is_bare = titles[other].is_placeholder and not titles[other].s_per_unit
            rates = [other] if is_bare and not titles[other].mbps_per_unit else []
    return times, rates


def _heads_a_table(header: Header) -> bool:
    is_data = any(is_number(title) or is_moment(title) for title in header.titles)
    is_markdown = header.delimiter == "|" and not header.titles[0]  # as in a data set's notes
    return bool(header.first_row) and not is_data and not is_markdown


def infer_map(header: Header) -> ColumnMap | None:
    if not _heads_a_table(header):
        return None
    times, rates = _times_and_rates(header)
    if len(times) != 1 or len(rates) != 1 or times == rates:
        return None
    link = {field: each for field, each in link_columns(header).items() if each[0] != rates[0]}
    return ColumnMap({"time": (times[0], None), "rate": (rates[0], None), **link}, is_inferred=True)


def explain_refusal(name: str, header: Header) -> InputError | None:
    """Why `infer_map` gave nothing. None if the line is no header, but a title or a remark."""
    has_data = any(is_number(cell) or is_moment(cell) for cell in header.first_row)
    if not (has_data and _heads_a_table(header)) or sum(map(bool, header.keys)) < 2:
        return None
    times, rates = _times_and_rates(header)
    may_be_remark = any(re.search(r"\d", title) for title in header.titles)  # Exported,2024-03-05
    if header.is_comment or header.delimiter == SPACES or (may_be_remark and len(header.keys) == 2):
        titles = list(map(understand, header.titles))
        has_other = any(title.is_other_quantity or title.mbps_per_unit for title in titles)
        if not ((times or rates) and (has_other or not header.is_comment)):
            return None
    shown = ", ".join(repr(title[:40]) for title in header.titles[:_TITLES_SHOWN] if title)
    among = f"among {shown}{' and more' * (len(header.titles) > _TITLES_SHOWN)}"
    if not rates:
        problem = f"no column is a rate, {among}"
    elif not times:
        problem = f"no column is a time, {among}"
    else:
        quantity, keys = ("rate", rates) if len(rates) > 1 else ("time", times)
        choices = " or ".join(repr(header.title(key)[:40]) for key in keys[:_TITLES_SHOWN])
        problem = f"the {quantity} may be {choices}"
    if_title = ", or put # before that line if it is a title" * (len(header.keys) == 2)
    return InputError(f"{name}: line {header.line}: {problem}; {_REMEDY}{if_title}")
