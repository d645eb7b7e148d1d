"""Sources that run a tool and parse what it prints: mmcli, qmicli, iw and Android's."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence

from modem_bridge.errors import InputError
from modem_bridge.parsers import android, iw, mmcli, qmicli
from modem_bridge.sample import LinkSample
from modem_bridge.sources.carriers import as_one_sample
from modem_bridge.sources.counter import default_route_interface, network_of, received_bytes

_TIMEOUT_S = 5.0
_SYSTEM_PATH = "/usr/sbin:/sbin"  # where iw lives, and not on every user's path
# A tool's own words may name a network or a cell, so only these are passed on.
_REMEDIES = {
    "no extended signal": "this modem gives ModemManager no signal values; try qmicli or at",
    "couldn't find the modemmanager": "ModemManager is not running; start it",
    "couldn't find modem": "ModemManager sees no such modem; see `mmcli -L`",
    "couldn't get bus": "the system bus cannot be reached",
    "no such": "no such device; check its name",
    "permission den": "permission denied; see docs/modems.md",
    "not authorized": "permission denied; see docs/modems.md",
}


def find_tool(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path=_SYSTEM_PATH)


class CommandSource:
    interval_s = 1.0

    def __init__(
        self, name: str, command: Sequence[str], parse: Callable[[str], list[LinkSample]]
    ) -> None:
        tool = find_tool(command[0])
        if tool is None:
            raise InputError(f"source: {name} needs {command[0]}, which is not installed")
        self.name, self._command, self._parse = name, [tool, *command[1:]], parse

    def poll(self, now_s: float) -> list[LinkSample]:
        started_s = time.monotonic()
        try:
            done = subprocess.run(
                self._command,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_TIMEOUT_S,
                env=os.environ | {"LC_ALL": "C"},
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise OSError(f"no answer in {_TIMEOUT_S:g} s") from None
        carriers = [] if done.returncode else self._parse(done.stdout)
        if not carriers:
            said = (done.stderr + done.stdout[:200]).lower()
            if remedy := next((r for words, r in _REMEDIES.items() if words in said), None):
                raise OSError(remedy)
            if done.returncode:
                raise OSError(f"{self._command[0]} ended with status {done.returncode}")
        return as_one_sample(carriers, self.name, now_s + time.monotonic() - started_s)


def _checked(argument: str) -> str:
    if not re.fullmatch(r"[\w/][\w/.:-]*", argument):
        raise InputError(f"source: {argument!r} is not the name of a device")
    return argument


def modem_manager(modem: str) -> CommandSource:
    modem = _checked(modem or "any")

    def parse(text: str) -> list[LinkSample]:
        if mmcli.refresh_s(text) == 0:
            raise OSError(f"signal polling is off; run `mmcli -m {modem} --signal-setup=1`")
        return mmcli.parse(text)

    return CommandSource("mmcli", ["mmcli", "-m", modem, "--signal-get", "-J"], parse)


def qmi(device: str) -> CommandSource:
    # -p goes through the proxy, which lets ModemManager keep using the device.
    command = ["qmicli", "-d", _checked(device or "/dev/cdc-wdm0"), "-p", "--nas-get-signal-info"]
    return CommandSource("qmicli", command, qmicli.parse)


def wifi(interface: str) -> CommandSource:
    names = [default_route_interface() or "", *received_bytes()]
    interface = interface or next((name for name in names if network_of(name) == "wifi"), "")
    if not interface:
        raise InputError("source: no Wi-Fi interface was found; name one, as in iw:wlan0")
    return CommandSource("iw", ["iw", "dev", _checked(interface), "link"], iw.parse)


def android_phone(way: str) -> CommandSource:
    commands = {
        "termux": ["termux-telephony-cellinfo"],
        "dumpsys": ["dumpsys", "telephony.registry"],
        "adb": ["adb", "shell", "dumpsys", "telephony.registry"],
    }
    way = way or ("termux" if find_tool(commands["termux"][0]) else "dumpsys")
    if way not in commands:
        raise InputError(f"source: got android:{way}; choose from {', '.join(commands)}")
    return CommandSource("android", commands[way], android.parse)
