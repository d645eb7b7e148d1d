"""Which link the counter watches: in real network namespaces, and on tables written out."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from modem_bridge.network.kinds import network_of
from modem_bridge.network.tables import Interface, Route
from modem_bridge.network.uplink import default_route_interface, find_uplinks, network_beneath
from modem_bridge.sources.commands import find_tool
from modem_bridge.sources.counter import CounterSource

CLONE_NEWNET, TUNSETIFF, IFF_TUN_WITHOUT_HEADER = 0x40000000, 0x400454CA, 0x1001


def in_namespace(script, look):
    """Each line is `radio NAME`, `tunnel NAME` or words for `ip`. It runs on a thread of its own,
    which alone enters the new namespace.
    """

    def ip(words):
        done = subprocess.run([find_tool("ip"), *words.split()], capture_output=True, text=True)
        if "Unknown device type" in done.stderr:
            pytest.skip(f"this kernel cannot `ip {words}`")
        assert done.returncode == 0, (words, done.stderr)

    def run():
        if not (find_tool("ip") and os.access("/dev/net/tun", os.W_OK)):
            pytest.skip("needs iproute2 and /dev/net/tun")
        if ctypes.CDLL(None).unshare(CLONE_NEWNET):
            pytest.skip("network namespaces need root here")
        with ExitStack() as stack:
            for line in ["link set lo up", *filter(None, map(str.strip, script.splitlines()))]:
                verb, _, name = line.partition(" ")
                if verb == "radio":
                    ip(f"link add {name} type veth peer name far-{name[:11]}")
                    ip(f"link set far-{name[:11]} up")
                elif verb == "tunnel":
                    tun = stack.enter_context(Path("/dev/net/tun").open("r+b", 0))
                    request = struct.pack("16sH22x", name.encode(), IFF_TUN_WITHOUT_HEADER)
                    fcntl.ioctl(tun, TUNSETIFF, request)
                ip(f"link set {name} up" if verb in ("radio", "tunnel") else line)
            return look()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


V6_ONLY = """
    radio rmnet_data1
    addr add 2001:db8::2/64 dev rmnet_data1 nodad
    -6 route add default via 2001:db8::1 dev rmnet_data1
"""
TWO_RADIOS = """
    radio wlan0
    radio wwan0
    addr add 10.1.0.2/24 dev wlan0
    addr add 10.2.0.2/24 dev wwan0
    route add default via 10.1.0.1 metric 600
    route add default via 10.2.0.1 metric 700
"""
PHONE, WIFI, MODEM = ("rmnet_data1", "cellular"), ("wlan0", "wifi"), ("wwan0", "cellular")
SET_UPS = {
    "lowest metric": (TWO_RADIOS, WIFI),
    "IPv6 only": (V6_ONLY, PHONE),
    "unreachable IPv4": (V6_ONLY + "route add unreachable default", PHONE),
    "IPv4 into a black hole": (V6_ONLY + "route add blackhole default", PHONE),
    "IPv4 into the loopback": (V6_ONLY + "route add default dev lo", PHONE),
    "IPv4 by a pulled cable": (
        V6_ONLY + "radio eth7\nroute add default dev eth7\nlink set far-eth7 down",
        PHONE,
    ),
    "Android's 464XLAT": (
        V6_ONLY + "tunnel v4-rmnet_data1\nroute add default dev v4-rmnet_data1",
        PHONE,
    ),
    "clatd": (V6_ONLY + "tunnel clat\nroute add default dev clat", PHONE),
    "IPv6 without an address": (TWO_RADIOS + "-6 route add default via fe80::1 dev wwan0", WIFI),
    "a rule and a table": (
        TWO_RADIOS + "route add default via 10.2.0.1 table 1003\nrule add lookup 1003",
        MODEM,
    ),
    "OpenVPN": (
        TWO_RADIOS + "tunnel tun0\nroute add 0.0.0.0/1 dev tun0\nroute add 128.0.0.0/1 dev tun0\n"
        "route add 203.0.113.9 via 10.2.0.1",
        MODEM,
    ),
    "WireGuard's rules": (
        TWO_RADIOS + "tunnel home\nroute add default dev home table 51820\n"
        "rule add not fwmark 51820 lookup 51820\nrule add lookup main suppress_prefixlength 0",
        WIFI,
    ),
    "a VPN over 464XLAT": (
        V6_ONLY + "tunnel v4-rmnet_data1\nroute add default dev v4-rmnet_data1 metric 9\n"
        "tunnel tun0\nroute add default dev tun0\n-6 route add default dev tun0 metric 1",
        PHONE,
    ),
    "a VPN that has lost its process": (
        TWO_RADIOS + "tuntap add tun0 mode tun\nlink set tun0 up\nroute add default dev tun0",
        WIFI,
    ),
    "a bridge": (
        "radio eth7\nlink add br7 type bridge\nlink set eth7 master br7\nlink set br7 up\n"
        "route add default dev br7",
        ("eth7", "wired"),
    ),
    "a tunnel with no link in sight": (
        "tunnel tun0\nroute add default dev tun0",
        ("tun0", "unknown"),
    ),
}


@pytest.mark.parametrize("name", SET_UPS)
def test_the_kernels_route_leads_to_the_physical_link(sysfs, name):
    script, expected = SET_UPS[name]
    assert in_namespace(script, find_uplinks).candidates[0] == expected


def test_no_route_gives_no_link_and_a_named_tunnel_has_its_links_network(sysfs):
    assert in_namespace("radio wlan0", find_uplinks).candidates == ()
    assert in_namespace(SET_UPS["OpenVPN"][0], lambda: network_beneath("tun0")) == "cellular"


def test_the_counter_reads_bytes_that_pass_the_translator_by(sysfs, monkeypatch):
    monkeypatch.setattr("psutil.PROCFS_PATH", "/proc/thread-self")

    def count():
        counter = CounterSource()
        counter.poll(0)
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as far_end:
            for _ in range(100):
                far_end.sendto(bytes(1250), ("far-rmnet_data1", 0))
        return counter.poll(0.1)

    (sample,) = in_namespace(SET_UPS["Android's 464XLAT"][0], count)
    assert (sample.network, sample.receive_rate_mbps) == ("cellular", pytest.approx(10, rel=0.02))


def tables(interfaces, chosen, routes=()):
    """`chosen` gives the kernel's choice for IPv4 by packet mark."""
    return SimpleNamespace(
        interfaces=lambda: interfaces,
        route_to=lambda address, mark=0: None if ":" in address else Route(chosen[mark]),
        routes=lambda: routes,
        marks=lambda: [mark for mark in chosen if mark],
    )


RADIOS = [Interface("wlan0"), Interface("wwan0")]
ANDROID_VPN = tables(
    [*RADIOS, Interface("tun0", "tun")], {0: "tun0", 0x10064: "wlan0", 0x10065: "wwan0"}
)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (tables([*RADIOS, Interface("office", "wireguard")], {0: "office", 9: "wwan0"}), MODEM),
        (tables([*RADIOS, Interface("he", "sit", lower="wwan0")], {0: "he"}), MODEM),
        (tables([*RADIOS, Interface("guest", "vlan", lower="wlan0")], {0: "guest"}), WIFI),
        (
            tables(
                [Interface("rmnet0"), Interface("rmnet_data1", "rmnet", lower="rmnet0")],
                {0: PHONE[0]},
            ),
            PHONE,
        ),
        (
            tables(
                [
                    Interface("bond0", "bond"),
                    *(Interface(f"eth{n}", master="bond0") for n in (7, 8)),
                ],
                {0: "bond0"},
            ),
            ("bond0", "wired"),
        ),
        (
            tables([*RADIOS, Interface("ppp0", "ppp")], {0: "ppp0"}, [Route("wlan0")]),
            ("ppp0", "cellular"),
        ),
        (
            tables(
                [*RADIOS, Interface("ppp0", "ppp")],
                {0: "ppp0"},
                [Route("wlan0", 32, is_to_one_far_host=True)],
            ),
            WIFI,
        ),
    ],
)
def test_other_kinds_of_interface_are_followed_down(sysfs, kernel, expected):
    assert find_uplinks(kernel).candidates[0] == expected


def watched(find, **bytes_per_tick):
    counts = dict.fromkeys(bytes_per_tick, 0)
    counter = CounterSource(None, lambda: dict(counts), find)
    for tick in range(50):
        counts |= {name: tick * step for name, step in bytes_per_tick.items()}
        samples = counter.poll(tick / 10)
    return samples[0].network, round(samples[0].receive_rate_mbps)


@pytest.mark.parametrize(
    ("wlan0", "wwan0", "tun0", "expected"),
    [
        (100, 125_000, 120_000, ("cellular", 10)),
        (125_000, 10**7, 120_000, ("wifi", 10)),
        (100, 10**7, 0, ("wifi", 0)),
        (0, 0, 125_000, ("wifi", 10)),
    ],
)
def test_of_two_links_under_a_vpn_the_one_with_its_bytes_is_counted(
    sysfs, wlan0, wwan0, tun0, expected
):
    assert (
        watched(lambda: find_uplinks(ANDROID_VPN), wlan0=wlan0, wwan0=wwan0, tun0=tun0) == expected
    )


def test_without_routes_a_busy_link_outranks_its_tunnel(sysfs):
    assert watched(lambda: None, utun3=130_000, pdp_ip0=125_000) == ("cellular", 10)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("* 00000000 0 0201 0 0 0 00000000", None),
        ("v4-wwan0 00000000 0 0001 0 0 0 00000000", "wwan0"),
    ],
)
def test_the_route_file_is_read_with_the_same_care(tmp_path, row, expected):
    (tmp_path / "route").write_text(f"Iface Destination\n{row}\n")
    assert default_route_interface(tmp_path / "route") == expected


@pytest.mark.parametrize(
    ("name", "driver", "usb_id", "product", "device_type", "network"),
    [
        ("enx02aabbccddee", "rndis_host", "04e8:6863", "Phone", "", "cellular"),
        ("eth1", "ipheth", "05ac:12a8", "iPhone", "", "cellular"),
        ("enp0s20f0u2", "cdc_ncm", "18d1:4eeb", "Pixel 8", "", "cellular"),
        ("eth1", "cdc_ether", "12d1:14dc", "HUAWEI_MOBILE", "", "cellular"),
        ("enx02aabbccddee", "cdc_ncm", "0bda:8156", "USB 2.5G", "", "wired"),
        ("enx02aabbccddee", "cdc_ether", "17ef:3082", "ThinkPad TBT 3 Dock", "", "wired"),
        ("usb0", "r8152", "0bda:8153", "", "", "wired"),
        ("end0", "st_gmac", "0000:0000", "", "", "wired"),
        ("eth0", "wl", "0000:0000", "", "wlan", "wifi"),
        ("lte", "qmi_wwan", "2c7c:0125", "", "wwan", "cellular"),
    ],
)
def test_a_link_is_known_by_its_driver(sysfs, name, driver, usb_id, product, device_type, network):
    sysfs.usb(usb_id, product=product)
    sysfs.network_interface(name, driver, device_type)
    assert network_of(name) == network
