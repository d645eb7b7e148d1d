"""What this device offers, found out without opening a serial port that nobody named."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from serial.tools import list_ports

from modem_bridge.errors import InputError
from modem_bridge.sources.source import close_source
from modem_bridge.sources.specs import SAFE_SPECS, added_kinds, open_source

_LISTEN_S = 2.5
_QUIET_REMEDY = "it gave no values; check that the link is up, and load it with a download"


@dataclass(frozen=True)
class Finding:
    source: str  # its spec
    fields: list[str] = field(default_factory=list)  # empty if it gave nothing or was not tried
    remedy: str | None = None


def survey(named_specs: list[str]) -> list[Finding]:
    qmi_specs = [f"qmicli:{device}" for device in sorted(Path("/dev").glob("cdc-wdm*"))]
    specs = dict.fromkeys(["counter", *SAFE_SPECS, *qmi_specs, *named_specs])
    with ThreadPoolExecutor() as pool:
        findings = list(pool.map(try_source, (s for s in specs if s not in ("auto", "none"))))
    named = {spec.partition(":")[2].partition("@")[0] for spec in named_specs}
    ports = sorted(port.device for port in list_ports.comports() if port.vid is not None)
    findings += [port_finding(port) for port in ports if port not in named]
    untried = set(added_kinds()) - {spec.partition(":")[0] for spec in named_specs}
    return findings + [
        Finding(kind, remedy=f"from another package; try it with --source {kind}")
        for kind in sorted(untried)
    ]


def try_source(spec: str) -> Finding:
    try:
        source = open_source(spec, time.monotonic())
    except InputError as error:
        return Finding(spec, remedy=str(error).removeprefix("source: "))
    fields: dict[str, float] = {}
    deadline_s = time.monotonic() + _LISTEN_S
    try:
        while not fields and time.monotonic() < deadline_s:
            for sample in source.poll(time.monotonic()):
                fields |= sample.plausible().known_values()
            time.sleep(0 if fields else min(source.interval_s, _LISTEN_S))
    except Exception as error:  # as in the daemon, whatever a device does is only reported
        return Finding(spec, remedy=str(error))
    finally:
        close_source(source)
    return Finding(spec, list(fields), None if fields else _QUIET_REMEDY)


def port_finding(port: str) -> Finding:
    remedy = f"not opened; try --source at:{port} (signal) or diag:{port} (MAC rate, PRB and MCS)"
    if not os.access(port, os.R_OK | os.W_OK):
        remedy = f"permission denied; join the group {Path(port).group()} and log in again"
    elif any(process.info["name"] == "ModemManager" for process in psutil.process_iter(["name"])):
        remedy += ". ModemManager is running and may hold it; docs/modems.md says how to free it"
    return Finding(port, remedy=remedy)
