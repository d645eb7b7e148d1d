"""A device's modems and what each of their ports is for, by USB and PCI ids. No port is opened.

The ids are those of ModemManager's port rules and of Linux's option, qcserial and MHI drivers.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from modem_bridge.network import sysfs

DEV = Path("/dev")
Role = Literal["diag", "at", "other"]

_USB_MAKERS = {
    "2c7c": "Quectel",
    "1199": "Sierra",
    "1e0e": "SIMCom",
    "2cb7": "Fibocom",
    "1bc7": "Telit",
    "1e2d": "Cinterion",
    "2dee": "MeiG",
    "05c6": "Qualcomm",
    "12d1": "Huawei",
    "19d2": "ZTE",
    "0e8d": "MediaTek",
    "0489": "Foxconn",
    "413c": "Dell",
}
_PCI_MAKERS = {"17cb": "Qualcomm", "1eac": "Quectel", "105b": "Foxconn", "14c3": "MediaTek"}
_PCI_MODEM = re.compile(r"17cb:030[4689]|1eac:....")
# The numbers of the USB interfaces for DIAG and AT, and the products that have them.
_USB_LAYOUTS = {
    (0, 1): "1bc7:1031 1bc7:1033 1bc7:1101 1bc7:110a 2cb7:0104",
    (0, 2): "2c7c:0121 2c7c:0125 2c7c:0191 2c7c:0195 2c7c:0296 2c7c:0306 2c7c:0512 2c7c:0620 "
    "2c7c:0800 2c7c:0801 1e0e:9001 1e0e:9205 1e0e:9206",
    (0, 3): "1199:9071 1199:9091 413c:81b6",
    (0, 4): "1bc7:1040 1bc7:1050 1bc7:1060 1bc7:1201",
    (0, 5): "1bc7:1041 1bc7:1051 1bc7:1061 1bc7:1204",
    (5, 2): "0489:e0b4 0489:e0b5 413c:81d7 413c:81e0",
    (6, 0): "1e2d:0069 1e2d:006f",
    (8, 0): "1e2d:005b 1e2d:005d",
}
_LAYOUT_BY_ID = {id_: layout for layout, ids in _USB_LAYOUTS.items() for id_ in ids.split()}
_QCSERIAL_SIERRA_LAYOUT = (0, 3)
# Recent Qualcomm modems say what an interface is for in its class, subclass and protocol.
_ROLE_BY_CLASS: dict[str, Role] = {"ff/ff/30": "diag", "ff/ff/40": "at"}
_ROLE_BY_PORT_NAME: dict[str, Role] = {"qcdm": "diag", "diag": "diag", "at": "at", "dun": "at"}


@dataclass(frozen=True)
class Port:
    path: str
    role: Role
    udev_match: str  # the keys of a udev rule that pick this port alone


@dataclass(frozen=True)
class Modem:
    bus: Literal["USB", "PCI"]
    id: str  # vendor:product, which all units of a model share
    maker: str
    ports: list[Port] = field(default_factory=list)

    def port(self, role: Role) -> Port | None:
        return next((port for port in self.ports if port.role == role), None)


def find_modems() -> list[Modem]:
    """Also those of known ids whose ports are missing, and serial adapters of unknown ones."""
    modems: dict[Path, Modem] = {}
    for device, port in (*_usb_ports(), *_wwan_ports()):
        modems.setdefault(device, _modem(device)).ports.append(port)
    for bus in ("usb", "pci"):
        for device in map(Path.resolve, sysfs.children(sysfs.SYS / "bus" / bus / "devices")):
            if _id(device) in _LAYOUT_BY_ID or _PCI_MODEM.fullmatch(_id(device)):
                modems.setdefault(device, _modem(device))
    return list(modems.values())


def _usb_ports() -> Iterator[tuple[Path, Port]]:
    for tty in sysfs.children(sysfs.SYS / "class/tty"):
        if not tty.name.startswith(("ttyUSB", "ttyACM")):
            continue
        below, device = tty / "device", _device_of(tty / "device")
        number = sysfs.inherited(below, "bInterfaceNumber")
        if not re.fullmatch(r"[0-9a-f]{2}", number) or not _id(device):
            continue
        vendor, _, product = _id(device).partition(":")
        match = (
            f'SUBSYSTEM=="tty", ATTRS{{idVendor}}=="{vendor}", ATTRS{{idProduct}}=="{product}", '
            f'ENV{{ID_USB_INTERFACE_NUM}}=="{number}"'
        )
        yield device, Port(str(DEV / tty.name), _usb_role(below, _id(device), number), match)


def _usb_role(below: Path, usb_id: str, number: str) -> Role:
    keys = "bInterfaceClass", "bInterfaceSubClass", "bInterfaceProtocol"
    role = _ROLE_BY_CLASS.get("/".join(sysfs.inherited(below, key) for key in keys))
    if role and usb_id[:4] in _USB_MAKERS:
        return role
    is_sierra = usb_id.startswith("1199:90") and sysfs.driver(below) == "qcserial"
    diag, at = _LAYOUT_BY_ID.get(usb_id, _QCSERIAL_SIERRA_LAYOUT if is_sierra else (-1, -1))
    return "diag" if int(number, 16) == diag else "at" if int(number, 16) == at else "other"


def _wwan_ports() -> Iterator[tuple[Path, Port]]:
    """The kernel's own ports of PCIe modems, and those of the makers' MHI drivers."""
    for subsystem in ("wwan", "mhi_uci_q", "mhi_uci"):
        for entry in sysfs.children(sysfs.SYS / "class" / subsystem):
            named = re.fullmatch(r"(?:wwan\d+(?:p\d+)?|mhi_)([a-z]+)\d*", entry.name, re.IGNORECASE)
            if named and (role := _ROLE_BY_PORT_NAME.get(named[1].lower())):
                match = f'SUBSYSTEM=="{subsystem}", KERNEL=="{entry.name}"'
                yield _device_of(entry), Port(str(DEV / entry.name), role, match)


def _device_of(path: Path) -> Path:
    """The USB or PCI device that this is a part of."""
    path = path.resolve()
    return next((folder for folder in (path, *path.parents) if _id(folder)), path.parent)


def _id(device: Path) -> str:
    for keys in (("idVendor", "idProduct"), ("vendor", "device")):
        found = ":".join(sysfs.read(device / key).removeprefix("0x") for key in keys)
        if re.fullmatch(r"[0-9a-f]{4}:[0-9a-f]{4}", found):
            return found
    return ""


def _modem(device: Path) -> Modem:
    is_usb, device_id = bool(sysfs.read(device / "idVendor")), _id(device)
    maker = (_USB_MAKERS if is_usb else _PCI_MAKERS).get(device_id[:4], "")
    return Modem("USB" if is_usb else "PCI", device_id, maker)
