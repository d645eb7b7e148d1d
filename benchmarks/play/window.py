"""What the bound on the receive window buys in a collapse, and costs on a fast link. Synthetic."""

import argparse
import subprocess
import sys
from functools import partial

import numpy as np

from benchmarks.play import rig
from benchmarks.report import as_difference, print_table
from offline_models.intervals import bootstrap_interval

_SEGMENTS, _DEEP_QUEUE_BYTES = 14, 1_000_000
_PRELUDE = "from agent.proxy.transport import Network; Network.bound_window = {}; "
_PLAY = _PRELUDE + "from agent.cli.main import main; main()"
_FETCH = (
    _PRELUDE
    + """import asyncio, sys
from agent.proxy.fetch import Base, Fetcher, Progress, Reach, Resource
url, progress = sys.argv[1], Progress()
asyncio.run(Fetcher(url, (), Network()).get(Resource(Base(url, Reach.LOCAL)), 2**27, progress))
print(progress.elapsed_s)
"""
)


def _play(model: str, bounded: bool, url: str) -> rig.Watched:
    command = rig.play_command(f"{url}/master.m3u8", rig.untuned(model), "--buffer-s=10")
    python = [sys.executable, "-P", "-c", _PLAY.format(bounded)]
    return rig.watch([*python, *command[len(rig.LINKWISE) :]], 2 * _SEGMENTS * rig.SEGMENT_S)


def _fetch_s(bounded: bool, url: str) -> float:
    command = [sys.executable, "-P", "-c", _FETCH.format(bounded), f"{url}/file"]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def run(options: argparse.Namespace) -> None:
    video, places = rig.padded_video(_SEGMENTS), np.arange(options.traces)
    links = [
        rig.steps((16 + 8 * n / len(places), 6), (25, 0.5 + n % 3 / 4), (999, 6)) for n in places
    ]
    jobs = [
        rig.Job(link, video, partial(_play, options.model, bounded), _DEEP_QUEUE_BYTES)
        for link in links
        for bounded in (False, True)
    ]
    seen = rig.run_jobs(jobs, apart_s=1.5)
    measures = {
        "Stall, s": np.array([one.stall_s for one in seen]),
        "QoE": np.array([one.qoe for one in seen]),
        "Rescues": np.array([one.summary["abandoned"] for one in seen], dtype=float),
    }
    rows = [
        [
            name,
            f"{own[::2].mean():.2f}",
            f"{own[1::2].mean():.2f}",
            as_difference(bootstrap_interval(own[1::2] - own[::2]), 2),
        ]
        for name, own in measures.items()
    ]
    for mbps in (5, 50):
        folder = rig.new_folder()
        (folder / "file").write_bytes(bytes(mbps * 10**6 // 8 * 3))
        link = rig.steps((999, mbps))
        jobs = [
            rig.Job(link, folder, partial(_fetch_s, b), _DEEP_QUEUE_BYTES) for b in (False, True)
        ]
        free_s, bounded_s = rig.run_jobs(jobs)
        name = f"One download at {mbps} Mbit/s, s"
        rows.append([name, f"{free_s:.2f}", f"{bounded_s:.2f}", f"{bounded_s - free_s:+.2f}"])
    print_table(("With a 1 MB queue", "Unbounded", "Bounded", "Difference"), rows)
