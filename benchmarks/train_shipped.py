"""Retrain the shipped model: python -m benchmarks.train_shipped --out runs/ea3c"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.datasets import LINK_SETS, SUITES, WIDE_LADDER, link_traces, windows
from modem_bridge.traces import Trace
from modem_bridge.traces.synthetic import stepped_trace
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.simulation.episodes import play_and_score, simulate
from offline_models.training.loop import train
from offline_models.training.recipe import Progress, Recipe, Run
from offline_models.training.scenarios import Scenario, with_buffers

TRAINING_DATA = (
    "Pensieve's training traces (Mao et al.; Norway HSDPA logs by Riiser et al.; FCC)",
    "ABRBench training parts (Luo et al.): FCC-18, Oboe, Puffer-21, Lumos4G, Lumos5G, Solis Wi-Fi",
    "iCellSpeed (Purdue MI-LAB): AT&T locations 01, 03, 04, 06 and 08",
    "Cellular networks on the wheels (Ghoshal et al.): half of the downlink runs",
    "UCC 4G LTE (Raca et al.): half of the runs",
    "Segment sizes of EnvivioDash3 (DASH-IF) and Big Buck Bunny (Blender Foundation)",
    "Synthetic steady and stepped links",
)
# Shares of the players on each suite's own set-up. Slow links get more, since their rewards
# are small against the ladder's top.
_SUITE_WEIGHTS = {
    "HSDPA": 17,
    "FCC-18": 6,
    "Oboe": 5,
    "Puffer-21": 9,
    "Lumos4G": 5,
    "Lumos5G": 2,
    "Solis Wi-Fi": 3,
}
_FEW_TRACES = 150
_LINK_WEIGHTS = {"icellspeed": 7, "wheels-dl": 2, "ucc-4g": 5}


def _plain_links(rng: np.random.Generator) -> list[Trace]:
    """Steady links, some with a step down or an outage: common in life, rare in the data sets."""
    links = []
    for _ in range(200):
        steady_s = rng.uniform(100, 600)
        low = (
            (rng.uniform(5, 200), rng.uniform(0.5, 6))
            if rng.random() < 0.6
            else (rng.uniform(3, 25), 0)
        )
        links.append(
            stepped_trace((steady_s, 10), low) if rng.random() < 0.5 else stepped_trace((400, 10))
        )
    return links


def _varied(traces: list[Trace]) -> list[Trace]:
    """Adds faster, slower and reversed copies, so that a small set is not learnt by heart."""
    return traces + [
        replace(trace, period_s=trace.period_s[::way] * pace, rate_mbps=trace.rate_mbps[::way])
        for trace in traces
        for pace, way in ((0.75, 1), (1.33, 1), (1, -1))
    ]


def scenarios() -> list[Scenario]:
    chosen = []
    for suite in SUITES:
        if traces := suite.traces("train"):
            weight = _SUITE_WEIGHTS[suite.name]
            if len(traces) < _FEW_TRACES:
                traces = _varied(traces)
            chosen.append(Scenario(traces, [suite.stream], weight, link_share=0.25))
            chosen.append(Scenario(traces, weight=1 if suite.name == "Puffer-21" else 3.5))
    wide_streams = with_buffers(Stream(WIDE_LADDER), (12, 12, 18, 18, 30, 60))
    for link_set, weight in _LINK_WEIGHTS.items():
        traces = link_traces(link_set, "train")
        chosen.append(Scenario(traces, wide_streams, weight, link_share=0.7, rate_jitter=0.6))
        chosen.append(Scenario(traces, weight=weight * 0.8))
    chosen.append(Scenario(_plain_links(np.random.default_rng(0)), weight=5))
    return chosen


def validation_sets() -> dict[str, tuple[list[Trace], Stream]]:
    sets = {
        suite.name: (
            windows(traces, 300, step_s=100 if len(traces) < 30 else 300, most=12),
            suite.stream,
        )
        for suite in SUITES
        if (traces := suite.traces("validation"))
    }
    for link_set in LINK_SETS:
        sets[link_set] = (
            windows(link_traces(link_set, "validation"), step_s=120),
            Stream(WIDE_LADDER, buffer_target_s=18),
        )
    return sets


def validator() -> Callable[[Policy], float]:
    sets = validation_sets()

    def validate(policy: Policy) -> float:
        scores = {
            name: play_and_score(simulate(traces, stream), policy.choose).qoe_mean.mean()
            for name, (traces, stream) in sets.items()
        }
        print("  validation:", ", ".join(f"{name} {score:.3f}" for name, score in scores.items()))
        return float(np.mean([scores[name] / sets[name][1].stall_weight for name in sets]))

    return validate


def _print_progress(progress: Progress) -> None:
    if progress.iteration % 100 == 0:
        print(f"{progress.share_done:4.0%} {progress.samples:,} samples", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--minutes", type=float, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resume", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    command = (
        f"python -m benchmarks.train_shipped --minutes {options.minutes:g} --seed {options.seed}"
    )
    run = Run(options.out, options.seed, options.minutes, resume=options.resume)
    run = replace(run, command=command, training_data=TRAINING_DATA)
    train(scenarios(), validator(), Recipe(), run, _print_progress)


if __name__ == "__main__":
    main()
