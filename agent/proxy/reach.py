"""How far into the viewer's own network a manifest may send us."""

from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

_NAT64 = ip_network("64:ff9b::/96")
_SITE_NETWORKS = tuple(
    map(ip_network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7"))
)


class Reach(IntEnum):
    """A manifest may name addresses of its own server's kind, and of the kinds before it."""

    PUBLIC = 0
    PRIVATE = 1
    LOCAL = 2  # loopback, link-local, and whatever else is neither of the others


def reach_of(address: str) -> Reach:
    ip = ip_address(address)
    if isinstance(ip, IPv6Address):  # some of these are an IPv4 address in a wrapper
        translated = IPv4Address(int(ip) & 0xFFFF_FFFF) if ip in _NAT64 else None
        ip = ip.ipv4_mapped or ip.sixtofour or translated or ip
    if any(ip in network for network in _SITE_NETWORKS):
        return Reach.PRIVATE
    site_local = isinstance(ip, IPv6Address) and ip.is_site_local
    special = ip.is_multicast or ip.is_reserved or site_local
    return Reach.PUBLIC if ip.is_global and not special else Reach.LOCAL
