"""Linux's routing tables, asked over netlink (rtnetlink(7)). No packet leaves the device.

pyroute2 would add 13 MB to the serving process for these four questions.
"""

import ipaddress
import os
import socket
import struct
import sys
from collections.abc import Iterator
from functools import cached_property

from modem_bridge.network.tables import Interface, Route

_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence number, port
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_LINK = struct.Struct("=4xiI4x")  # index, flags
_ROUTE = struct.Struct("=BB2xBBxB4x")  # family, prefix length, table, protocol, type

_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_RTM_GETLINK, _RTM_GETROUTE, _RTM_GETRULE = 18, 26, 34
_NLM_F_REQUEST, _NLM_F_DUMP = 0x1, 0x300
_IFLA_IFNAME, _IFLA_LINK, _IFLA_MASTER, _IFLA_LINKINFO, _IFLA_LINK_NETNSID = 3, 5, 10, 18, 37
_IFLA_INFO_KIND = 1
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_PREFSRC = 1, 4, 5, 6, 7
_RTA_MULTIPATH, _RTA_TABLE, _RTA_MARK = 9, 15, 16
_FRA_FWMARK = 10
_RTN_UNICAST = 1
_RTPROT_KERNEL, _RTPROT_RA, _RTPROT_DHCP = 2, 9, 16
_IFF_UP, _IFF_LOWER_UP = 0x1, 0x10000
_ADDRESS_BITS = {int(socket.AF_INET): 32, int(socket.AF_INET6): 128}

_TIMEOUT_S = 1.0
_MAX_MESSAGES = 5000  # a router may hold a million routes

Attributes = dict[int, bytes]


class KernelTables:
    """Interfaces are listed once, so make a new one for each look."""

    def interfaces(self) -> list[Interface]:
        found = []
        for flags, attributes in self._links.values():
            is_here = _IFLA_LINK_NETNSID not in attributes  # else the index is another namespace's
            info = _attributes(attributes.get(_IFLA_LINKINFO, b""))
            found.append(
                Interface(
                    _text(attributes[_IFLA_IFNAME]),
                    _text(info.get(_IFLA_INFO_KIND, b"")),
                    bool(flags & _IFF_UP and flags & _IFF_LOWER_UP),
                    self._name(_number(attributes, _IFLA_LINK)) if is_here else None,
                    self._name(_number(attributes, _IFLA_MASTER)),
                )
            )
        return found

    def route_to(self, address: str, mark: int = 0) -> Route | None:
        packed = ipaddress.ip_address(address).packed
        family = socket.AF_INET if len(packed) == 4 else socket.AF_INET6
        question = _ROUTE.pack(family, 8 * len(packed), 0, 0, 0) + _attribute(_RTA_DST, packed)
        if mark:
            question += _attribute(_RTA_MARK, struct.pack("=I", mark))
        try:
            return next(filter(None, map(self._route, _ask(_RTM_GETROUTE, question))), None)
        except _RefusedError:  # unreachable, prohibited, a black hole, or no such family
            return None

    def routes(self) -> list[Route]:
        return list(filter(None, map(self._route, _dump(_RTM_GETROUTE, _ROUTE))))

    def marks(self) -> list[int]:
        # A rule's header is as long as a route's.
        rules = (_attributes(rule[_ROUTE.size :]) for rule in _dump(_RTM_GETRULE, _ROUTE))
        try:
            return list(dict.fromkeys(filter(None, (_number(r, _FRA_FWMARK) for r in rules))))
        except _RefusedError:  # a kernel without policy routing
            return []

    @cached_property
    def _links(self) -> dict[int, tuple[int, Attributes]]:
        links = {}
        for message in _dump(_RTM_GETLINK, _LINK):
            index, flags = _LINK.unpack_from(message)
            links[index] = flags, _attributes(message[_LINK.size :])
        return links

    def _name(self, index: int) -> str | None:
        return _text(self._links[index][1][_IFLA_IFNAME]) if index in self._links else None

    def _route(self, message: bytes) -> Route | None:
        family, prefix_bits, table, protocol, kind = _ROUTE.unpack_from(message)
        attributes = _attributes(message[_ROUTE.size :])
        first_hop = attributes.get(_RTA_MULTIPATH, b"")[4:8]
        name = self._name(_number(attributes, _RTA_OIF) or int.from_bytes(first_hop, sys.byteorder))
        if kind != _RTN_UNICAST or name is None or family not in _ADDRESS_BITS:
            return None
        source = attributes.get(_RTA_PREFSRC)
        return Route(
            name,
            prefix_bits,
            _number(attributes, _RTA_TABLE) or table,
            _number(attributes, _RTA_PRIORITY),
            str(ipaddress.ip_address(source)) if source else None,
            prefix_bits == _ADDRESS_BITS[family]
            and _RTA_GATEWAY in attributes
            and protocol not in (_RTPROT_KERNEL, _RTPROT_RA, _RTPROT_DHCP),
        )


class _RefusedError(OSError):
    """The kernel's answer is an error number."""


def _dump(kind: int, header: struct.Struct) -> Iterator[bytes]:
    return _ask(kind, bytes(header.size), _NLM_F_DUMP)


def _ask(kind: int, question: bytes, flags: int = 0) -> Iterator[bytes]:
    if sys.platform not in ("linux", "android"):
        raise OSError("only Linux has netlink")
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.settimeout(_TIMEOUT_S)
        header = _HEADER.pack(_HEADER.size + len(question), kind, _NLM_F_REQUEST | flags, 1, 0)
        kernel.send(header + question)
        unread = b""
        for _ in range(_MAX_MESSAGES if flags & _NLM_F_DUMP else 1):
            unread = unread or kernel.recv(65_536)
            length, answer, *_ = _HEADER.unpack_from(unread)
            body, unread = unread[_HEADER.size : length], unread[_aligned(length) :]
            if answer == _NLMSG_ERROR:
                code = -struct.unpack_from("=i", body)[0]
                raise _RefusedError(code, os.strerror(code))
            if answer == _NLMSG_DONE:
                return
            yield body


def _attributes(packed: bytes) -> Attributes:
    found, at = {}, 0
    while at + _ATTRIBUTE.size <= len(packed):
        length, kind = _ATTRIBUTE.unpack_from(packed, at)
        found[kind & 0x3FFF] = packed[at + _ATTRIBUTE.size : at + length]  # the top bits are flags
        at += _aligned(max(length, _ATTRIBUTE.size))
    return found


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value


def _aligned(length: int) -> int:
    return (length + 3) & ~3


def _number(attributes: Attributes, kind: int) -> int:
    return int.from_bytes(attributes.get(kind, b""), sys.byteorder)


def _text(value: bytes) -> str:
    return os.fsdecode(value.partition(b"\0")[0])
