"""The one command that would give grants on this device, and what must be done first."""

import grp
import os
import shlex
import stat
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from modem_bridge.doctor.ports import Modem, Port

_RULES_FILE = "/etc/udev/rules.d/78-mm-linkwise.rules"  # after ModemManager's own port hints
_UDEV_DATA = Path("/run/udev/data")
_SERIAL_GROUPS = ("dialout", "uucp")
_GROUP_USES = stat.S_IRGRP | stat.S_IWGRP


@dataclass(frozen=True)
class Advice:
    command: str | None = None  # None if no port here is known to give grants
    steps: list[str] = field(default_factory=list)  # shell commands to run once, before it
    notes: list[str] = field(default_factory=list)


def advise(modems: Sequence[Modem], *, modem_manager: bool) -> Advice:
    able = [(modem, port) for modem in modems if (port := modem.port("diag"))]
    if not able:
        return Advice(
            notes=[_why_no_grants(modem) for modem in modems if modem.maker] or [_NO_MODEM]
        )
    modem, diag = able[0]
    # ModemManager needs its AT port, and gives the levels itself.
    at = None if modem_manager else modem.port("at")
    specs = ["auto", f"diag:{diag.path}", *([f"at:{at.path}"] if at else [])]
    specs += ["mmcli"] if modem_manager else []
    steps, notes = _steps([diag, at] if at else [diag], modem_manager)
    notes += [
        f"Another modem has DIAG on {port.path}; name the one in use." for _, port in able[1:]
    ]
    return Advice("linkwise serve " + " ".join(f"--source {s}" for s in specs), steps, notes)


_NO_MODEM = "No modem port was found. Grants need a Qualcomm modem with a DIAG port."


def _why_no_grants(modem: Modem) -> str:
    name = f"The {modem.maker} modem ({modem.bus} {modem.id})"
    if not modem.ports:
        driver = "option" if modem.bus == "USB" else "mhi_wwan_ctrl"
        return f"{name} has no ports; run `sudo modprobe {driver}`, or turn them on in the modem."
    if at := modem.port("at"):
        return f"{name} shows no DIAG port. For levels, use --source auto --source at:{at.path}"
    return f"{name} has ports of unknown use; try each with `linkwise doctor --source diag:PORT`."


def _steps(ports: Sequence[Port], modem_manager: bool) -> tuple[list[str], list[str]]:
    rules, groups = [], set()
    for port in ports:
        settings = ['ENV{ID_MM_PORT_IGNORE}="1"'] if modem_manager and not _is_ignored(port) else []
        if not os.access(port.path, os.R_OK | os.W_OK):
            if (group := _group_with_access(port.path)) is None:
                group = _serial_group()
                settings += [f'GROUP="{group}"', 'MODE="0660"']
            groups.add(group)
        if settings:
            rules.append(", ".join([port.udev_match, *settings]))
    steps = []
    if rules:
        steps += [f"echo {shlex.quote(rule)} | sudo tee -a {_RULES_FILE}" for rule in rules]
        steps += ["sudo udevadm control --reload && sudo udevadm trigger"]
        steps += ["sudo systemctl restart ModemManager"] if modem_manager else []
    steps += [f'sudo usermod -aG {group} "$USER"' for group in sorted(groups)]
    return steps, ["Log in again after joining a group."] if groups else []


def _is_ignored(port: Port) -> bool:
    """Whether udev already tells ModemManager to leave the port alone."""
    try:
        number = Path(port.path).stat().st_rdev
        known = (_UDEV_DATA / f"c{os.major(number)}:{os.minor(number)}").read_bytes()
    except OSError:
        return False
    return b"E:ID_MM_PORT_IGNORE=1" in known.splitlines()


def _group_with_access(path: str) -> str | None:
    """The group whose members may use the port, unless that is root's."""
    try:
        status = Path(path).stat()
        usable = status.st_gid and status.st_mode & _GROUP_USES == _GROUP_USES
        return grp.getgrgid(status.st_gid).gr_name if usable else None
    except (OSError, KeyError):
        return None


def _serial_group() -> str:
    names = {group.gr_name for group in grp.getgrall()}
    return next((name for name in _SERIAL_GROUPS if name in names), _SERIAL_GROUPS[0])
