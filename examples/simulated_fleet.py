"""A field trial on a simulated fleet: python examples/simulated_fleet.py OUT [TRACE...]

Each device is a real daemon with its own share of the traces (synthetic ones if none are given).
It runs a trial of `bb` against `ea3c`, exports its log, and the exports are reported together.
"""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from agent.export import export_decisions
from agent.replay import run_replay
from agent.settings import load_settings
from agent.state_dir import STORE_FILE
from modem_bridge.traces import Trace, join_traces, read_traces
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.playback.stream import Stream

DEVICES = 20
TRIAL = {"name": "fleet", "arms": [{"name": name, "policy": name} for name in ("bb", "ea3c")]}


def links(paths: list[str]) -> list[Trace]:
    if not paths:
        print("No traces were given, so the links are synthetic.")
        made = (cellular_trace(seed, 1500) for seed in range(DEVICES))
        return [replace(trace, rate_mbps=trace.rate_mbps / 6, link={}) for trace in made]
    traces = read_traces(paths)
    return [join_traces(traces[first::DEVICES]) for first in range(min(DEVICES, len(traces)))]


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    out = Path(sys.argv[1])
    (out / "exports").mkdir(parents=True, exist_ok=True)
    for device, link in enumerate(links(sys.argv[2:])):
        state_dir = out / f"device-{device}"
        flags = {"state_dir": state_dir, "trial": TRIAL, "tuning": {"mode": "off", "seed": device}}
        run_replay(link, Stream(), (), load_settings(None, flags))
        export_decisions(state_dir / STORE_FILE, out / f"exports/device-{device}.csv")
    report = ["trial", "report", str(out / "exports"), "--html", str(out / "report.html")]
    subprocess.run([sys.executable, "-m", "agent.cli.main", *report], check=True)


if __name__ == "__main__":
    main()
