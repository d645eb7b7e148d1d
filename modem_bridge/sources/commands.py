"""The sources that run a tool: mmcli, qmicli, iw and Android's."""

from modem_bridge.errors import InputError
from modem_bridge.network.kinds import network_of
from modem_bridge.network.uplink import default_route_interface, interface_names
from modem_bridge.parsers import android, iw, qmicli
from modem_bridge.sources.modem_manager import ModemManagerSource
from modem_bridge.sources.tool import CommandSource as CommandSource
from modem_bridge.sources.tool import checked_name
from modem_bridge.sources.tool import find_tool as find_tool


def modem_manager(modem: str, *, turn_on: bool = False) -> CommandSource:
    return ModemManagerSource(modem, turn_on=turn_on)


def qmi(device: str) -> CommandSource:
    # -p goes through the proxy, which lets ModemManager keep using the device.
    command = [
        "qmicli",
        "-d",
        checked_name(device or "/dev/cdc-wdm0"),
        "-p",
        "--nas-get-signal-info",
    ]
    return CommandSource("qmicli", command, qmicli.parse)


def wifi(interface: str) -> CommandSource:
    names = [default_route_interface() or "", *interface_names()]
    interface = interface or next((name for name in names if network_of(name) == "wifi"), "")
    if not interface:
        raise InputError("source: no Wi-Fi interface was found; name one, as in iw:wlan0")
    return CommandSource("iw", ["iw", "dev", checked_name(interface), "link"], iw.parse)


class _AndroidSource(CommandSource):
    @property
    def problem(self) -> str | None:
        return android.UNCLEAR_SIM if android.is_data_sim_unclear(self.last_reply) else None


def android_phone(way: str) -> CommandSource:
    commands = {
        "termux": ["termux-telephony-cellinfo"],
        "dumpsys": ["dumpsys", "telephony.registry"],
        "adb": ["adb", "shell", "dumpsys", "telephony.registry"],
    }
    way = way or ("termux" if find_tool(commands["termux"][0]) else "dumpsys")
    if way not in commands:
        raise InputError(f"source: got android:{way}; choose from {', '.join(commands)}")
    return _AndroidSource("android", commands[way], android.parse)
