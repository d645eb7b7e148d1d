"""The network interface's byte counter: a fine-grained receive rate on any device, without root."""

from collections.abc import Callable, Mapping
from pathlib import Path

import psutil

from modem_bridge.errors import InputError
from modem_bridge.sample import COUNTER_FIELD, COUNTER_PERIOD_S, FIELD_RANGES, LinkSample, Network

_ROUTE_CHECK_S = 2.0
_MAX_PERIOD_S = 2.0  # a longer wait means a suspend, and its bytes have no usable time
_NAME_PREFIXES: dict[Network, tuple[str, ...]] = {
    "cellular": ("ww", "rmnet", "ccmni", "ppp", "pdp_ip", "qmimux", "mhi", "usb", "cellular"),
    "wifi": ("wl", "wi-fi", "wifi"),
    "wired": ("eth", "eno", "enp", "ens", "enx"),
}


def received_bytes() -> dict[str, int]:
    counters = psutil.net_io_counters(pernic=True, nowrap=False)
    return {name: counter.bytes_recv for name, counter in counters.items()}


def default_route_interface(table: Path = Path("/proc/net/route")) -> str | None:
    """Linux only; None elsewhere, and on hosts with no IPv4 default route."""
    try:
        routes = [line.split() for line in table.read_text().splitlines()[1:]]
    except OSError:
        return None
    defaults = [(int(r[6]), r[0]) for r in routes if len(r) > 7 and r[1] == r[7] == "00000000"]
    return min(defaults)[1] if defaults else None


def network_of(interface: str) -> Network:
    for network, prefixes in _NAME_PREFIXES.items():
        if interface.lower().startswith(prefixes):
            return network
    return "unknown"


class CounterSource:
    """Follows the default route unless an interface is named; failing that, the busiest one."""

    name = "counter"
    interval_s = COUNTER_PERIOD_S

    def __init__(
        self,
        interface: str | None = None,
        read_bytes: Callable[[], Mapping[str, int]] = received_bytes,
        find_default: Callable[[], str | None] = default_route_interface,
    ) -> None:
        if interface and interface not in read_bytes():
            raise InputError(
                f"source: no interface {interface!r}; there are {', '.join(read_bytes())}"
            )
        self._named, self._read_bytes, self._find_default = interface, read_bytes, find_default
        self._interface = interface
        self._chosen_at_s = self._read_at_s = -float("inf")
        self._bytes_when_chosen: Mapping[str, int] = {}
        self._bytes: Mapping[str, int] = {}

    def poll(self, now_s: float) -> list[LinkSample]:
        before, self._bytes = self._bytes, self._read_bytes()
        period_s, self._read_at_s = now_s - self._read_at_s, now_s
        if not self._named and now_s - self._chosen_at_s >= _ROUTE_CHECK_S:
            self._interface = self._find_default() or self._busiest()
            self._chosen_at_s, self._bytes_when_chosen = now_s, self._bytes
        name = self._interface or ""
        if name not in before or name not in self._bytes or not 0 < period_s <= _MAX_PERIOD_S:
            return []
        rate_mbps = (self._bytes[name] - before[name]) * 8 / 1e6 / period_s
        # A counter that wrapped or was reset loses one reading, rather than give a guess.
        if not 0 <= rate_mbps <= FIELD_RANGES[COUNTER_FIELD][1]:
            return []
        return [
            LinkSample(now_s, period_s, self.name, network_of(name), receive_rate_mbps=rate_mbps)
        ]

    def _busiest(self) -> str | None:
        growth = {
            name: count - self._bytes_when_chosen.get(name, 0)
            for name, count in self._bytes.items()
            if not name.lower().startswith("lo")
        }
        busiest = max(growth, key=growth.__getitem__, default=None)
        return busiest if busiest and growth[busiest] > 0 else self._interface
