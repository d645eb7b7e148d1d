"""The network interface's byte counter: a fine-grained receive rate, without root."""

from collections.abc import Callable, Mapping

import psutil

from modem_bridge.errors import InputError
from modem_bridge.network import sysfs
from modem_bridge.network.kinds import is_loopback, is_tunnel
from modem_bridge.network.kinds import network_of as network_of
from modem_bridge.network.tables import Interface
from modem_bridge.network.uplink import Uplink, Uplinks, find_uplinks, network_beneath
from modem_bridge.network.uplink import default_route_interface as default_route_interface
from modem_bridge.sample import COUNTER_FIELD, COUNTER_PERIOD_S, FIELD_RANGES, LinkSample

_ROUTE_CHECK_S = 2.0
_MAX_PERIOD_S = 2.0  # a longer wait means a suspend, and its bytes have no usable time
_TELLING_BYTES = 50_000  # between two checks; less is background chatter


def received_bytes() -> dict[str, int]:
    try:
        counters = psutil.net_io_counters(pernic=True, nowrap=False)
    except OSError as error:
        counts = {
            folder.name: int(count)
            for folder in sysfs.children(sysfs.SYS / "class/net")
            if (count := sysfs.read(folder / "statistics/rx_bytes")).isdigit()
        }
        if counts:
            return counts
        raise OSError(
            f"/proc/net/dev cannot be read ({error.strerror}); Android 10 and later deny it to "
            "apps. Linkwise goes on without the byte counter"
        ) from error
    return {name: counter.bytes_recv for name, counter in counters.items()}


class CounterSource:
    """Counts the named interface, or else the physical link under the route to the Internet.

    Where the system tells no route, it counts the busiest interface.
    """

    name = "counter"
    interval_s = COUNTER_PERIOD_S

    def __init__(
        self,
        interface: str | None = None,
        read_bytes: Callable[[], Mapping[str, int]] = received_bytes,
        find_default: Callable[[], Uplinks | str | None] = find_uplinks,
    ) -> None:
        if interface:
            _check_exists(interface, read_bytes)
        self._named, self._read_bytes, self._find_default = interface, read_bytes, find_default
        self._uplinks = Uplinks()
        self._uplink: Uplink | None = None
        self._chosen_at_s = self._read_at_s = -float("inf")
        self._bytes_when_chosen: Mapping[str, int] = {}
        self._bytes: Mapping[str, int] = {}

    def poll(self, now_s: float) -> list[LinkSample]:
        before, self._bytes = self._bytes, self._read_bytes()
        period_s, self._read_at_s = now_s - self._read_at_s, now_s
        if now_s - self._chosen_at_s >= _ROUTE_CHECK_S:
            self._uplink = self._choose()
            self._chosen_at_s, self._bytes_when_chosen = now_s, self._bytes
        name, network = self._uplink or ("", "unknown")
        if name not in before or name not in self._bytes or not 0 < period_s <= _MAX_PERIOD_S:
            return []
        rate_mbps = (self._bytes[name] - before[name]) * 8 / 1e6 / period_s
        # A counter that wrapped or was reset loses one reading, rather than give a guess.
        if not 0 <= rate_mbps <= FIELD_RANGES[COUNTER_FIELD][1]:
            return []
        return [LinkSample(now_s, period_s, self.name, network, receive_rate_mbps=rate_mbps)]

    def _choose(self) -> Uplink | None:
        if self._named:
            return Uplink(self._named, network_beneath(self._named))
        found = self._find_default()
        if isinstance(found, str):
            found = Uplinks((found,), (Uplink(found, network_of(found)),))
        if not found or not found.candidates:
            self._uplinks = Uplinks()
            return self._busiest()
        are_routes_same, self._uplinks = found == self._uplinks, found
        standing = self._uplink if are_routes_same and self._uplink else found.candidates[0]
        # The link that carries the traffic has received about as much as the routes delivered.
        routed_bytes = max(map(self._growth_bytes, found.routed))
        if routed_bytes < _TELLING_BYTES or not are_routes_same:
            return standing
        carrying = [
            u for u in found.candidates if 2 * self._growth_bytes(u.interface) >= routed_bytes
        ]
        return carrying[0] if carrying else standing

    def _growth_bytes(self, name: str) -> int:
        return self._bytes.get(name, 0) - self._bytes_when_chosen.get(name, 0)

    def _busiest(self) -> Uplink | None:
        names = [
            name for name in self._bytes if not is_loopback(name) and self._growth_bytes(name) > 0
        ]
        physical = [name for name in names if not is_tunnel(Interface(name))]
        busiest = max(physical or names, key=self._growth_bytes, default=None)
        return Uplink(busiest, network_of(busiest)) if busiest else self._uplink


def _check_exists(interface: str, read_bytes: Callable[[], Mapping[str, int]]) -> None:
    try:
        names = read_bytes()
    except OSError:
        return  # each poll says why, and the daemon serves all the same
    if interface not in names:
        raise InputError(f"source: no interface {interface!r}; there are {', '.join(names)}")
