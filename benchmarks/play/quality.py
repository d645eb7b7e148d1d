"""QoE against stock mpv, on real traces."""

import argparse
import sys
from functools import partial

import numpy as np

from benchmarks.datasets import SUITES, windows
from benchmarks.play import rig
from benchmarks.report import as_difference, print_table
from modem_bridge.traces import Trace
from offline_models.intervals import bootstrap_interval
from offline_models.simulation.simulator import PAYLOAD_SHARE

_SEGMENTS = 48
_LENGTH_S = _SEGMENTS * rig.SEGMENT_S
_LIMIT_S = _LENGTH_S + 25  # a player that has stalled for longer is scored on what it showed
_DEFAULT_RUNG_LIMIT_S = 100  # it may take as long again to start, since it samples every rung
_CANDIDATES = 2


def _likely_best_rungs(trace: Trace) -> list[int]:
    """The fixed rungs worth a real run, by a model of a player with no limit on its buffer."""
    laps = int(100 * _LENGTH_S / trace.duration_s) + 1
    period_s, rate_mbps = np.tile(trace.period_s, laps), np.tile(trace.rate_mbps, laps)
    carried_mbit = np.cumsum([0, *period_s * rate_mbps * PAYLOAD_SHARE])
    played_s, scores = np.arange(1, _LENGTH_S), []
    for mbps in np.array(rig.LADDER_KBPS) / 1000:
        late_s = np.interp(played_s * mbps, carried_mbit, np.cumsum([0, *period_s])) - played_s
        scores.append(mbps - rig.LADDER_KBPS[-1] / 1000 * (late_s.max() - late_s[0]) / _SEGMENTS)
    return np.argsort(scores)[-_CANDIDATES:].tolist()


def _stock(name: str, url: str) -> rig.Watched:
    limit_s = _DEFAULT_RUNG_LIMIT_S if name == "master.m3u8" else _LIMIT_S
    return rig.watch(["mpv", f"{url}/{name}"], limit_s)


def _play_all(traces: list[Trace], model: str) -> list[list[rig.Watched]]:
    """For each trace: Linkwise, stock mpv, and the best fixed rung."""

    def ours(url: str) -> rig.Watched:
        return rig.watch(rig.play_command(f"{url}/master.m3u8", rig.untuned(model)), _LIMIT_S)

    video, jobs, each = rig.padded_video(_SEGMENTS), [], 2 + _CANDIDATES
    for trace in traces:
        names = ["master.m3u8", *(f"media_{rung}.m3u8" for rung in _likely_best_rungs(trace))]
        jobs.append(rig.Job(trace, video, ours))
        jobs += [rig.Job(trace, video, partial(_stock, name)) for name in names]
    seen = rig.run_jobs(jobs, apart_s=0.7)
    return [
        [*seen[at : at + 2], max(seen[at + 2 : at + each], key=lambda one: one.qoe)]
        for at in range(0, len(seen), each)
    ]


def run(options: argparse.Namespace) -> None:
    every = SUITES[0].traces(options.part)
    every = every if options.part == "test" else windows(every, 300)
    traces = [every[int(place)] for place in np.linspace(0, len(every) - 1, options.traces)]
    played = []
    for first in range(0, len(traces), options.at_once):
        played += _play_all(traces[first : first + options.at_once], options.model)
    for trace, row in zip(traces, played, strict=True):
        scores = [f"{one.qoe:.2f} ({one.stall_s:.1f} s)" for one in row]
        print(trace.name.rpartition("/")[2], *scores, row[0].summary, file=sys.stderr)
    ours = np.array([row[0].qoe for row in played])

    def line(name: str, seen: tuple[rig.Watched, ...]) -> list[str]:
        qoe = np.array([one.qoe for one in seen])
        return [
            name,
            f"{qoe.mean():.3f}",
            f"{np.mean([one.mbps[1:].mean() for one in seen if len(one.mbps) > 1]):.2f}",
            f"{np.mean([one.stall_s for one in seen]):.1f}",
            as_difference(bootstrap_interval(ours - qoe), 3),
            f"{100 * (ours - qoe).mean() / abs(qoe.mean()):+.1f}%",
            f"{(ours - qoe).min():+.2f}",
        ]

    names = ("linkwise play", "stock mpv", "stock mpv, best fixed rung in hindsight")
    header = ("Player", "QoE", "Mbit/s", "Stall, s", "Our lead", "As a share", "Worst trace")
    print_table(header, map(line, names, zip(*played, strict=True)))
