"""What kind of link an interface is: by its driver where Linux tells, and else by its name."""

import re

from modem_bridge.network import sysfs
from modem_bridge.network.tables import Interface
from modem_bridge.sample import Network

_NAME_PREFIXES: dict[Network, tuple[str, ...]] = {
    "cellular": (
        *("ww", "rmnet", "ccmni", "seth", "ppp", "pdp_ip", "qmimux", "mhi", "cellular"),
        *("usb", "rndis", "bnep"),  # tethers
        *("tun_srs", "oaitun"),  # software modems
    ),
    "wifi": ("wl", "wi-fi", "wifi"),
    "wired": ("eth", "eno", "enp", "ens", "enx"),
}
CLAT_PREFIXES = ("v4-", "clat", "nat64", "464")  # 464XLAT's translators of IPv4 to IPv6
_TUNNEL_PREFIXES = (
    *CLAT_PREFIXES,
    *("tun", "tap", "utun", "wg", "ipsec", "tailscale", "zt", "nordlynx", "proton", "vpn"),
)
_TUNNEL_KINDS = {
    *("tun", "wireguard", "amneziawg", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6", "dummy"),
    *("ipip", "sit", "ip6tnl", "gre", "gretap", "ip6gre", "ip6gretap", "vxlan", "geneve"),
}
_NETWORK_BY_DEVICE_TYPE: dict[str, Network] = {
    "wlan": "wifi",
    "wwan": "cellular",
    "bluetooth": "cellular",
}
_CELLULAR_DRIVERS = {
    *("rndis_host", "ipheth"),  # Android's and the iPhone's tethers
    *("qmi_wwan", "qmi_wwan_q", "cdc_mbim", "huawei_cdc_ncm", "sierra_net", "GobiNet", "hso"),
    *("mhi_net", "mhi_wwan_mbim", "mhi_netdev", "iosm", "mtk_t7xx"),
}
# Newer phones and modem sticks use these, and so do some docks and Ethernet adapters.
_SHARED_DRIVERS = {"cdc_ncm", "cdc_ether", "cdc_eem"}
# Realtek, ASIX, DisplayLink, Microchip and Aquantia
_ETHERNET_VENDORS = {"0bda", "0b95", "17e9", "0424", "2eca"}
_ETHERNET_PRODUCT = re.compile(r"ethernet|\blan\b|gigabit|gbe\b|dock|\bhub\b", re.IGNORECASE)


def network_of(interface: str) -> Network:
    """A tethered phone counts as cellular, though it may itself be on Wi-Fi."""
    folder = sysfs.SYS / "class/net" / interface
    device_type = re.search(r"DEVTYPE=(\w+)", sysfs.read(folder / "uevent"))
    if device_type and device_type[1] in _NETWORK_BY_DEVICE_TYPE:
        return _NETWORK_BY_DEVICE_TYPE[device_type[1]]
    driver = driver_of(interface)
    if driver in _CELLULAR_DRIVERS:
        return "cellular"
    if driver in _SHARED_DRIVERS:
        vendor, product = (
            sysfs.inherited(folder / "device", key) for key in ("idVendor", "product")
        )
        is_adapter = vendor in _ETHERNET_VENDORS or _ETHERNET_PRODUCT.search(product)
        return "wired" if is_adapter else "cellular"
    named = _network_by_name(interface)
    # Any other hardware is Ethernet, whatever its name, unless that name is a radio's.
    return "wired" if driver and (named == "unknown" or interface.startswith("usb")) else named


def driver_of(interface: str) -> str:
    return sysfs.driver(sysfs.SYS / "class/net" / interface / "device")


def is_tunnel(interface: Interface) -> bool:
    """Whether its packets travel on inside another interface's."""
    if _network_by_name(interface.name) != "unknown":
        return False
    return interface.kind in _TUNNEL_KINDS or interface.name.lower().startswith(_TUNNEL_PREFIXES)


def is_loopback(name: str) -> bool:
    return bool(re.fullmatch(r"lo\d*|loopback.*", name.lower()))


def _network_by_name(interface: str) -> Network:
    for network, prefixes in _NAME_PREFIXES.items():
        if interface.lower().startswith(prefixes):
            return network
    return "unknown"
