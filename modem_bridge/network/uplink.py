"""From the route to the Internet down to the physical link that carries it."""

import contextlib
import ipaddress
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from modem_bridge.network.kinds import CLAT_PREFIXES, is_loopback, is_tunnel, network_of
from modem_bridge.network.netlink import KernelTables
from modem_bridge.network.tables import MAIN_TABLE, Interface, Route, Tables
from modem_bridge.sample import Network

# Routes to these are looked up, and nothing is sent. They are routed like the Internet, and no
# host or local network has them (RFC 9637, RFC 7526).
_ANYWHERE_V6, _ANYWHERE_V4 = "3fff:fff::1", "192.88.99.1"
_GLOBAL_V6 = ipaddress.ip_network("2000::/3")
_CLAT_PREFIX = "v4-"  # Android and clatd name the translator after the link beneath it
_STACKED_KINDS = ("vlan", "macvlan", "ipvlan", "macsec")
_MAX_MARKS = 16
_MAX_DEPTH = 8
_ROUTE_FILE = Path("/proc/net/route")
_RTF_REJECT = 0x200


class Uplink(NamedTuple):
    interface: str  # the one to count
    network: Network


class Uplinks(NamedTuple):
    """IPv4 and IPv6 may leave by different links, and the link under a VPN is an inference."""

    routed: tuple[str, ...] = ()  # the interfaces that the routes name, tunnels included
    candidates: tuple[Uplink, ...] = ()  # the likeliest first


def find_uplinks(tables: Tables | None = None) -> Uplinks:
    """Empty if there is no route, or the system does not tell."""
    try:
        tables = tables or KernelTables()
        walk = _Walk(tables)
        if not (routed := walk.routed()):  # as while a VPN connects again
            walk = _Walk(tables, needs_carrier=False)
            routed = walk.routed()
        return walk.uplinks(tuple(routed))
    except OSError:
        name = _listed_default(_ROUTE_FILE)
        return Uplinks((name,), (Uplink(name, network_of(name)),)) if name else Uplinks()


def network_beneath(interface: str, tables: Tables | None = None) -> Network:
    with contextlib.suppress(OSError, LookupError):
        return _Walk(tables or KernelTables()).uplinks((interface,)).candidates[0].network
    return network_of(interface.removeprefix(_CLAT_PREFIX))


def default_route_interface(table: Path | None = None) -> str | None:
    """The physical link of the route to the Internet. `table` is a copy of /proc/net/route."""
    if table:
        return _listed_default(table)
    return next((uplink.interface for uplink in find_uplinks().candidates), None)


def interface_names() -> list[str]:
    try:
        return [name for _, name in socket.if_nameindex()]
    except (OSError, AttributeError):  # Android denies the list, or its Python lacks the call
        return []


def _listed_default(table: Path) -> str | None:
    try:
        routes = [line.split() for line in table.read_text().splitlines()[1:]]
    except OSError:
        return None
    defaults = [
        (int(route[6]), route[0].removeprefix(_CLAT_PREFIX))
        for route in routes
        if len(route) > 7
        and route[1] == route[7] == "00000000"
        and not (route[0] == "*" or is_loopback(route[0]) or int(route[3], 16) & _RTF_REJECT)
    ]
    return min(defaults)[1] if defaults else None


class _Walk:
    def __init__(self, tables: Tables, needs_carrier: bool = True) -> None:
        self._tables = tables
        self._up = {
            interface.name: interface
            for interface in tables.interfaces()
            if (interface.is_up or not needs_carrier) and not is_loopback(interface.name)
        }

    def routed(self, mark: int = 0) -> list[str]:
        """As players do, prefer IPv6 where this device has a global address for it."""
        v6, v4 = (self._tables.route_to(address, mark) for address in (_ANYWHERE_V6, _ANYWHERE_V4))
        is_global = v6 and v6.source and ipaddress.ip_address(v6.source) in _GLOBAL_V6
        names = (route.interface for route in ((v6, v4) if is_global else (v4, v6)) if route)
        return [name for name in dict.fromkeys(names) if name in self._up]

    def uplinks(self, routed: tuple[str, ...]) -> Uplinks:
        found = [uplink for name in routed for uplink in self._beneath(self._up[name])]
        # If no link turns out to carry a tunnel's bytes, the tunnel itself is counted.
        network = found[0].network if found else "unknown"
        found += [Uplink(name, network) for name in routed if self._is_tunnel(self._up[name])]
        return Uplinks(routed, tuple(dict.fromkeys(found)))

    def _beneath(self, interface: Interface) -> Iterator[Uplink]:
        if not self._is_tunnel(interface):
            yield self._physical(interface)
            return
        for name in dict.fromkeys(n.removeprefix(_CLAT_PREFIX) for n in self._carriers(interface)):
            if name in self._up and not self._is_tunnel(self._up[name]):
                yield self._physical(self._up[name])

    def _is_tunnel(self, interface: Interface) -> bool:
        # PPP is a modem's own link, unless a route was pinned to a VPN server elsewhere.
        if interface.kind == "ppp":
            return any(
                route.is_to_one_far_host and route.interface != interface.name
                for route in self._tables.routes()
            )
        return is_tunnel(interface)

    def _carriers(self, tunnel: Interface) -> Iterator[str]:
        """The interfaces that may carry a tunnel, by falling strength of the evidence."""
        yield tunnel.name  # without its prefix, a translator's name is that of its link
        if tunnel.lower and tunnel.kind != "veth":  # a veth names its peer there
            yield tunnel.lower
        if tunnel.name.startswith(CLAT_PREFIXES):
            yield from self.routed()  # a translator for IPv4 sends over IPv6
        routes = sorted(self._tables.routes(), key=_preference)
        # A VPN must keep its own packets out of itself: with a route to its server (OpenVPN),
        # or with a mark that a rule sends elsewhere (WireGuard, Tailscale, Android).
        yield from (route.interface for route in routes if route.is_to_one_far_host)
        for mark in self._tables.marks()[:_MAX_MARKS]:
            yield from self.routed(mark)
        yield from (route.interface for route in routes if route.prefix_bits == 0)
        yield from (route.interface for route in routes)

    def _physical(self, interface: Interface) -> Uplink:
        """Down through VLANs, bridges and bonds."""
        for _ in range(_MAX_DEPTH):
            if interface.kind in _STACKED_KINDS and interface.lower in self._up:
                interface = self._up[interface.lower]
                continue
            members = [
                member
                for member in self._up.values()
                if member.master == interface.name
                and not is_tunnel(member)
                and (member.kind in _STACKED_KINDS or network_of(member.name) != "unknown")
            ]
            if len(members) > 1:  # they share the traffic, and only their master sees all of it
                return Uplink(interface.name, self._physical(members[0]).network)
            if not members:
                break
            interface = members[0]
        return Uplink(interface.name, network_of(interface.name))


def _preference(route: Route) -> tuple[bool, int]:
    return route.table != MAIN_TABLE, route.metric
