"""One record for every source of link data."""

from dataclasses import dataclass, replace
from typing import Literal

Network = Literal["cellular", "wifi", "wired", "unknown"]

COUNTER_FIELD = "receive_rate_mbps"
COUNTER_PERIOD_S = 0.1
# Grants describe this device's traffic and fall to zero while it rests. That is no outage.
GRANT_FIELDS = ("mac_rate_mbps", "prb", "mcs")

# What a working radio can report: the 3GPP reporting ranges (TS 36.133, TS 38.133), widened to
# whole numbers. PRB allows for sums over carriers and layers. Anything outside is a sentinel.
FIELD_RANGES: dict[str, tuple[float, float]] = {
    "receive_rate_mbps": (0, 400_000),
    "mac_rate_mbps": (0, 20_000),
    "prb": (0, 10_000),
    "mcs": (0, 31),
    "cqi": (0, 15),
    "rsrp_dbm": (-156, -30),
    "rsrq_db": (-43, 20),
    "sinr_db": (-30, 50),
    "rssi_dbm": (-130, -1),
    "bandwidth_mhz": (1, 2000),
    "phy_rate_mbps": (0.1, 50_000),
}


@dataclass(frozen=True, slots=True)
class LinkSample:
    """What the link did in the period that ended at `time_s`. An unknown value is None.

    `time_s` is on the daemon's monotonic clock. An instantaneous reading has `period_s` 0.
    """

    time_s: float
    period_s: float = 0.0
    source: str = ""
    network: Network = "unknown"
    rat: str | None = None
    receive_rate_mbps: float | None = None  # from the interface's byte counter
    mac_rate_mbps: float | None = None
    prb: float | None = None  # mean resource blocks per subframe, idle subframes included
    mcs: float | None = None
    cqi: float | None = None
    rsrp_dbm: float | None = None
    rsrq_db: float | None = None
    sinr_db: float | None = None
    rssi_dbm: float | None = None
    bandwidth_mhz: float | None = None
    phy_rate_mbps: float | None = None  # Wi-Fi's rate for a recent frame, which is no throughput
    partial: bool = False  # some carrier could not be read, so MAC rate and PRB are lower bounds

    def known_values(self) -> dict[str, float]:
        """The numeric fields that this sample holds."""
        return {name: value for name in FIELD_RANGES if (value := getattr(self, name)) is not None}

    def plausible(self) -> "LinkSample":
        """The same, with sentinels and other values that no radio reports made unknown."""
        impossible = {
            name: None
            for name, value in self.known_values().items()
            if not FIELD_RANGES[name][0] <= value <= FIELD_RANGES[name][1]
        }
        return replace(self, **impossible) if impossible else self  # type: ignore[arg-type]
