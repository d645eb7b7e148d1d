"""linkwise doctor"""

import importlib.util
from dataclasses import asdict

from agent.cli import options, output


def doctor(source: options.Sources = None, as_json: options.Json = False) -> None:
    """List what this device can report, and what to do about the rest.

    A serial port is opened only if --source names it.
    """
    from modem_bridge.sources.survey import survey

    findings = survey(source or [])
    can_tune = importlib.util.find_spec("torch") is not None
    if as_json:
        output.print_json({"sources": list(map(asdict, findings)), "can_tune": can_tune})
        return
    rows = [
        (found.source, "gives" if found.fields else "-", found.remedy or ", ".join(found.fields))
        for found in findings
    ]
    tuning = "torch is installed" if can_tune else "off, since torch is not installed"
    output.print_table([*rows, ("tuning", "works" if can_tune else "-", tuning)])
