"""The trace: a link's capacity over time, with whatever the radio reported beside it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modem_bridge.errors import InputError
from modem_bridge.sample import FIELD_RANGES

Floats = NDArray[np.float64]

# Under 1 kbit/s on average, a single segment takes hours: that is no link to simulate.
MIN_MEAN_RATE_MBPS = 1e-3
MAX_RATE_MBPS = FIELD_RANGES["receive_rate_mbps"][1]
MAX_DURATION_S = 366 * 86_400
EARLIEST_UNIX_TIME_S = 1e9


class Origin(NamedTuple):
    """Where in a file a quantity was found, and how it was read."""

    column: str
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Trace:
    """Back-to-back periods. Period i lasts `period_s[i]` and carries `rate_mbps[i]`.

    `link[name][i]` describes period i and may be used only once that period has ended; NaN is
    unknown. Pauses in a recording are cut out, so a zero rate is an outage, never idle time.
    """

    name: str
    format: str
    period_s: Floats
    rate_mbps: Floats
    link: Mapping[str, Floats] = field(default_factory=dict)
    recorded_at_s: float | None = None  # Unix time, where the file gives it
    # The standard simulator lengthens the first period by this much on every lap but the first.
    lead_in_s: float = 0.0
    dropped: Mapping[str, int] = field(default_factory=dict)  # what was left out -> how many
    synthetic: bool = False
    rows: int | None = None  # that were used, where that is not one for each period
    columns: Mapping[str, Origin] = field(default_factory=dict)  # by "time", "rate" or link field
    notes: tuple[str, ...] = ()  # what was assumed, or looks wrong

    def __post_init__(self) -> None:
        if not self.duration_s > 0:
            raise InputError(f"{self.name}: the trace is empty; it needs two or more timed samples")
        if self.duration_s > MAX_DURATION_S:
            raise InputError(f"{self.name}: the trace lasts over a year; times must be in seconds")
        if not (self.rate_mbps.min() >= 0 and self.rate_mbps.max() <= MAX_RATE_MBPS):
            raise InputError(
                f"{self.name}: rates run from {self.rate_mbps.min():g} to "
                f"{self.rate_mbps.max():g}; give them in Mbit/s, from 0 to {MAX_RATE_MBPS:g}"
            )
        if self.mean_mbps < MIN_MEAN_RATE_MBPS:
            raise InputError(
                f"{self.name}: the throughput is all zero (under 1 kbit/s), so no download would "
                "ever finish; record while the link is loaded"
            )

    @property
    def samples(self) -> int:
        return self.rows or len(self.period_s)

    @property
    def duration_s(self) -> float:
        return float(self.period_s.sum())

    @property
    def mean_mbps(self) -> float:
        """Weighted by time."""
        return float((self.period_s * self.rate_mbps).sum()) / self.duration_s

    def cut(self, start_s: float, end_s: float) -> "Trace":
        """The periods that end after `start_s` and no later than `end_s`."""
        ends_s = np.cumsum(self.period_s)
        keep = (ends_s > start_s) & (ends_s <= end_s)
        return Trace(
            f"{self.name}@{start_s:g}",
            self.format,
            self.period_s[keep],
            self.rate_mbps[keep],
            {name: values[keep] for name, values in self.link.items()},
            synthetic=self.synthetic,
        )


def plausible_link_fields(link: Mapping[str, Floats]) -> dict[str, Floats]:
    """Turn sentinels into NaN, and leave out fields that hold nothing else."""
    cleaned = {}
    for name, values in link.items():
        lowest, highest = FIELD_RANGES[name]
        plausible = (values >= lowest) & (values <= highest)
        if plausible.any():
            cleaned[name] = values if plausible.all() else np.where(plausible, values, np.nan)
    return cleaned


def join_traces(traces: Sequence[Trace], name: str = "joined") -> Trace:
    """One device's life: in order of recording if all traces are dated, otherwise as given."""
    if len(traces) == 1:
        return traces[0]
    if all(trace.recorded_at_s is not None for trace in traces):
        traces = sorted(traces, key=lambda trace: trace.recorded_at_s or 0.0)
    link = {
        link_field: np.concatenate(
            [trace.link.get(link_field, np.full(len(trace.period_s), np.nan)) for trace in traces]
        )
        for link_field in FIELD_RANGES
        if any(link_field in trace.link for trace in traces)
    }
    return Trace(
        name,
        "+".join(sorted({trace.format for trace in traces})),
        np.concatenate([trace.period_s for trace in traces]),
        np.concatenate([trace.rate_mbps for trace in traces]),
        link,
        traces[0].recorded_at_s,
        dropped=sum((Counter(trace.dropped) for trace in traces), Counter()),
        synthetic=any(trace.synthetic for trace in traces),
        rows=sum(trace.samples for trace in traces),
        columns=_joined_columns(traces),
        notes=tuple(dict.fromkeys(note for trace in traces for note in trace.notes)),
    )


def _joined_columns(traces: Sequence[Trace]) -> dict[str, Origin]:
    origins: dict[str, dict[Origin, None]] = {}
    for trace in traces:
        for quantity, origin in trace.columns.items():
            origins.setdefault(quantity, {})[origin] = None
    return {
        quantity: Origin(*(" | ".join(dict.fromkeys(parts)) for parts in zip(*each, strict=True)))
        for quantity, each in origins.items()
    }
