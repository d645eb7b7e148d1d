"""What this device offers, found out without opening a serial port that nobody named."""

import contextlib
import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from modem_bridge.doctor.ports import DEV, Modem, Role, find_modems
from modem_bridge.errors import InputError
from modem_bridge.network import sysfs
from modem_bridge.parsers.diag_logs import LogPacket
from modem_bridge.sample import LinkSample
from modem_bridge.sources.source import Source, close_source, problem_of
from modem_bridge.sources.specs import SAFE_SPECS, added_kinds, open_source, open_unasked

_LISTEN_S = 2.5
_SHORTEST_STREAM_S = 0.5  # one short period of a source that streams may lack a field
_QUIET_REMEDY = "it gave no values; check that the link is up, and load it with a download"


@dataclass(frozen=True)
class Finding:
    source: str  # its spec
    fields: list[str] = field(default_factory=list)  # empty if it gave nothing or was not tried
    remedy: str | None = None


@dataclass(frozen=True)
class Trial:
    """A source's finding, and what it was drawn from. The reply still holds identifiers."""

    finding: Finding
    samples: Sequence[LinkSample] = ()
    reply: str = ""
    packets: Sequence[LogPacket] = ()


def survey(named_specs: list[str]) -> list[Finding]:
    tried = [trial.finding for trial in run_trials(named_specs)]
    return tried + untried_findings(named_specs, find_modems())


def run_trials(named_specs: Sequence[str]) -> list[Trial]:
    qmi_specs = [f"qmicli:{d}" for d in sysfs.children(DEV) if d.name.startswith("cdc-wdm")]
    specs = dict.fromkeys(["counter", *SAFE_SPECS, *qmi_specs, *named_specs])
    wanted = (spec for spec in specs if spec not in ("auto", "none"))
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda spec: _run_trial(spec, spec in named_specs), wanted))


def untried_findings(named_specs: Sequence[str], modems: Sequence[Modem]) -> list[Finding]:
    named = {Path(spec.partition(":")[2].partition("@")[0]).resolve() for spec in named_specs}
    roles: dict[str, Role] = dict.fromkeys(_usb_serial_ports(), "other")
    roles |= {port.path: port.role for modem in modems for port in modem.ports}
    untried = set(added_kinds()) - {spec.partition(":")[0] for spec in named_specs}
    return [
        *(port_finding(port, roles[port]) for port in sorted(roles) if Path(port) not in named),
        *(
            Finding(kind, remedy=f"from another package; try it with --source {kind}")
            for kind in sorted(untried)
        ),
    ]


def _usb_serial_ports() -> list[str]:
    """For systems without sysfs. On Android, pyserial may not even load its list."""
    try:
        from serial.tools import list_ports

        return [port.device for port in list_ports.comports() if port.vid is not None]
    except (ImportError, OSError, TypeError, ValueError):
        return []


def try_source(spec: str) -> Finding:
    return _run_trial(spec, is_named=True).finding


def _run_trial(spec: str, is_named: bool) -> Trial:
    try:
        source = (open_source if is_named else open_unasked)(spec, time.monotonic())
    except (InputError, OSError) as error:
        return Trial(Finding(spec, remedy=str(error).removeprefix("source: ")))
    samples: list[LinkSample] = []
    try:
        _listen(source, samples)
        remedy = problem_of(source) or (None if samples else _QUIET_REMEDY)
    except Exception as error:  # as in the daemon, whatever a device does is only reported
        remedy = str(error)
    finally:
        close_source(source)
    fields = list(dict.fromkeys(name for sample in samples for name in sample.known_values()))
    reply, packets = getattr(source, "last_reply", ""), getattr(source, "last_packets", ())
    return Trial(Finding(spec, fields, remedy), samples, reply, packets)


def _listen(source: Source, samples: list[LinkSample]) -> None:
    started_s = time.monotonic()
    shortest_s = 0 if source.interval_s else _SHORTEST_STREAM_S
    while time.monotonic() - started_s < (shortest_s if samples else _LISTEN_S):
        polled = (sample.plausible() for sample in source.poll(time.monotonic()))
        samples += (sample for sample in polled if sample.known_values())
        time.sleep(0 if samples else min(source.interval_s, _LISTEN_S))


def port_finding(port: str, role: Role = "other") -> Finding:
    remedy = {
        "diag": f"a DIAG port, not opened; --source diag:{port} gives MAC rate, PRB and MCS",
        "at": f"an AT port, not opened; --source at:{port} gives signal levels",
        "other": f"not opened; try --source at:{port} (signal) or diag:{port} (grants)",
    }[role]
    if not os.access(port, os.R_OK | os.W_OK):
        remedy += ". Permission denied"
        if role == "other":  # the advice on grants has the steps for the rest
            with contextlib.suppress(OSError, KeyError):
                remedy += f"; join the group {Path(port).group()} and log in again"
    elif is_modem_manager_running():
        remedy += ". ModemManager is running and may hold it"
    return Finding(port, remedy=remedy)


def is_modem_manager_running() -> bool:
    try:
        return any(p.info["name"] == "ModemManager" for p in psutil.process_iter(["name"]))
    except (OSError, psutil.Error):  # Android shows an app no other process
        return False
