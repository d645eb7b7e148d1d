"""What the kernel knows of interfaces and routes, as plain records."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

MAIN_TABLE = 254


class Interface(NamedTuple):
    name: str
    kind: str = ""  # the kernel's word for a virtual one, such as "tun" or "bridge"
    is_up: bool = True  # and has a carrier
    lower: str | None = None  # the interface that a VLAN or the like sits on
    master: str | None = None  # the bridge or bond that it belongs to


class Route(NamedTuple):
    interface: str
    prefix_bits: int = 0
    table: int = MAIN_TABLE
    metric: int = 0
    source: str | None = None  # the address that this device would send from
    is_to_one_far_host: bool = False  # and added by hand or by a program, as VPN clients do


class Tables(Protocol):
    """Each call may raise OSError."""

    def interfaces(self) -> Sequence[Interface]: ...

    def route_to(self, address: str, mark: int = 0) -> Route | None:
        """The kernel's own choice, policy rules included. None if the address is unreachable."""

    def routes(self) -> Sequence[Route]:
        """Those of all tables that lead somewhere."""

    def marks(self) -> Sequence[int]:
        """The packet marks that policy rules look for."""
