"""linkwise doctor"""

import importlib.util
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent import __version__
from agent.cli import options, output

if TYPE_CHECKING:
    from modem_bridge.doctor.advice import Advice
    from modem_bridge.doctor.survey import Finding


def doctor(
    source: options.Sources = None,
    as_json: options.Json = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a bundle without identifiers, for a bug report."),
    ] = None,
) -> None:
    """List what this device can report, and what to do about the rest.

    A modem's port is opened only if --source names it.
    """
    from modem_bridge.doctor.advice import advise
    from modem_bridge.doctor.ports import find_modems
    from modem_bridge.doctor.report import check_writable, write_report
    from modem_bridge.doctor.survey import is_modem_manager_running, run_trials, untried_findings

    if report:
        check_writable(report)
    specs, modems = source or [], find_modems()
    trials = run_trials(specs)
    findings = [trial.finding for trial in trials] + untried_findings(specs, modems)
    advice = advise(modems, modem_manager=is_modem_manager_running())
    can_tune = importlib.util.find_spec("torch") is not None
    if as_json:
        output.print_json(
            {
                "sources": list(map(asdict, findings)),
                "can_tune": can_tune,
                "modems": list(map(asdict, modems)),
                "grants": asdict(advice),
            }
        )
    else:
        tuning = "torch is installed" if can_tune else "off, since torch is not installed"
        output.print_table([*map(_row, findings), ("tuning", "works" if can_tune else "-", tuning)])
        _print_advice(advice)
    if report:
        write_report(report, __version__, trials, modems)
        print(f"Wrote {report}. `linkwise modem parse report FILE` reads it.", file=sys.stderr)


def _row(found: "Finding") -> tuple[str, str, str]:
    details = "; ".join(filter(None, (", ".join(found.fields), found.remedy)))
    return found.source, "gives" if found.fields else "-", details


def _print_advice(advice: "Advice") -> None:
    print()
    if advice.steps:
        print("Run once:", *advice.steps, sep="\n  ")
    if advice.command:
        print(f"For MAC rate, PRB and MCS:\n  {advice.command}")
    for note in advice.notes:
        print(note)
