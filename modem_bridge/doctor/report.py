"""Writing a bundle for a bug report. No address, serial number, cell or user name goes in."""

import base64
import json
import platform
import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from modem_bridge.doctor.ports import Modem
from modem_bridge.doctor.survey import Trial
from modem_bridge.durable import write_atomically
from modem_bridge.errors import InputError
from modem_bridge.network.kinds import driver_of
from modem_bridge.network.uplink import find_uplinks
from modem_bridge.parsers.redact import redact, redact_packets
from modem_bridge.parsers.report import FORMAT_VERSION, VERSION_KEY, ReportedSource, is_report
from modem_bridge.sources.specs import BUILT_IN_KINDS

# Names that the kernel numbers. Any other may hold a MAC address, a serial number or a user's name.
_PLAIN_NAME = re.compile(
    r"/dev/(?:tty[A-Z]{1,4}|cdc-wdm|pts/|wwan\d(?:qcdm|at))\d{1,3}(?:@\d+)?|termux|dumpsys|adb|any"
    r"|(?:v4-)?(?:eth|wlan|wwan|usb|rmnet(?:_data)?|ccmni|ppp|tun|wg|clat|br|bond)?\d{1,2}"
    r"|(?:en|wl|ww)[ops](?:\d{1,3}[a-z]?){1,5}"
)
_HIDDEN = "(hidden)"
_MAX_SAMPLES = 50


def check_writable(path: Path) -> None:
    """Only an earlier report is written over."""
    if not path.parent.is_dir():
        raise InputError(f"--report: there is no folder {path.parent}; choose another place")
    if path.is_file():
        with path.open(errors="replace") as file:
            start = file.read(200)
        if not start or is_report(start):
            return
    if path.exists():
        raise InputError(f"--report: {path} exists and is no report; choose another name")


def write_report(
    path: Path, version: str, trials: Sequence[Trial], modems: Sequence[Modem]
) -> None:
    uplinks = find_uplinks()
    report = {
        VERSION_KEY: FORMAT_VERSION,
        "linkwise": version,
        "python": platform.python_version(),
        # The rest of a kernel's release can name its builder.
        "system": [
            platform.system(),
            re.split(r"[^\d.]", platform.release())[0],
            platform.machine(),
        ],
        "routed": list(map(_plain, uplinks.routed)),
        "uplinks": [
            {"interface": _plain(name), "driver": driver_of(name), "network": network}
            for name, network in uplinks.candidates
        ],
        "modems": list(map(asdict, modems)),
        "sources": [_reported(trial).model_dump(exclude_defaults=True) for trial in trials],
    }
    write_atomically(path, json.dumps(report, indent=1).encode() + b"\n")


def _reported(trial: Trial) -> ReportedSource:
    kind, colon, argument = trial.finding.source.partition(":")
    parser = kind.removesuffix("-csi")
    if trial.packets:
        reply = base64.b64encode(redact_packets(trial.packets)).decode()
    else:
        reply = redact(parser, trial.reply) if trial.reply else ""
    first_s = trial.samples[0].time_s if trial.samples else 0
    samples = [
        replace(sample, time_s=round(sample.time_s - first_s, 3), source=kind)
        for sample in trial.samples[:_MAX_SAMPLES]
    ]
    # Another package's error may say anything.
    remedy = trial.finding.remedy if kind in BUILT_IN_KINDS else None
    return ReportedSource(
        source=kind + colon + (argument and _plain(argument)),
        kind=parser,
        fields=trial.finding.fields,
        remedy=remedy and _without_names(remedy, argument),
        reply=reply,
        samples=[] if reply else samples,
    )


def _without_names(remedy: str, argument: str) -> str:
    for name in filter(
        None, (argument, argument.partition("@")[0], argument and str(Path(argument)))
    ):
        remedy = remedy.replace(name, _plain(name))
    remedy = remedy.partition("; there are ")[0]  # the list of this device's interfaces
    return re.sub(r"(?<![\w/])/(?!proc/net/dev)[^\s:;'`]+", lambda path: _plain(path[0]), remedy)


def _plain(name: str) -> str:
    return name if _PLAIN_NAME.fullmatch(name) else _HIDDEN
