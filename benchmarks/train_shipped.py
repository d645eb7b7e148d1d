"""Retrain the shipped model: python -m benchmarks.train_shipped --out runs/ea3c"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.datasets import SUITES, WIDE_LADDER, link_traces, windows
from benchmarks.synthetic_links import bursty_links, steady_links, stepped_links
from modem_bridge.traces import Trace
from offline_models.card import NetworkShape, find_model
from offline_models.evaluation import evaluate
from offline_models.playback.features import FEATURES_VERSION
from offline_models.playback.ladder import PENSIEVE_LADDER, Ladder
from offline_models.playback.policy import Policy
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream
from offline_models.training.loop import train
from offline_models.training.random_streams import log_uniform, random_stream
from offline_models.training.recipe import Progress, Recipe, Run
from offline_models.training.scenarios import Scenario, with_buffers

TRAINING_DATA = (
    "Pensieve's training traces (Mao et al.; Norway HSDPA logs by Riiser et al.; FCC)",
    "ABRBench training parts (Luo et al.): FCC-18, Oboe, Puffer-21, Lumos4G, Lumos5G, Solis Wi-Fi",
    "iCellSpeed (Purdue MI-LAB): AT&T locations 01, 03, 04, 06 and 08",
    "Cellular networks on the wheels (Ghoshal et al.): half of the downlink runs",
    "UCC 4G LTE (Raca et al.): half of the runs",
    "Segment sizes of EnvivioDash3 (DASH-IF) and Big Buck Bunny (Blender Foundation)",
    "Synthetic steady, stepped and bursty links",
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
_START_FROM = "ea3c-v1"
_LINK_WEIGHTS = {"icellspeed": 14, "wheels-dl": 3, "ucc-4g": 10}
_VALIDATION_STARTS = {"icellspeed": 256, "ucc-4g": 48}  # Wheels is too noisy to choose on
# It carries on from ea3c-v1, so it needs no imitation and starts more gently than a new network.
RECIPE = Recipe(
    NetworkShape(input_version=FEATURES_VERSION),
    imitation_iterations=0,
    learning_rate=(1e-3, 6e-5),
    entropy_weight=(0.04, 0.01),
    comfort=True,
    clip_share=0.12,
    validations=4,
)


def _long_stream(rng: np.random.Generator, link_mbps: float, min_segments: int) -> Stream:
    """Long enough for flicker to count, and often with few rungs and plain sizes."""
    stream = random_stream(rng, link_mbps, min_segments)
    if rng.random() < 0.5:
        scale = link_mbps / log_uniform(rng, 0.35, 8)
        ladder = Ladder(kbps * scale for kbps in PENSIEVE_LADDER.bitrates_kbps)
        stream = replace(stream, ladder=ladder, sizes_bytes=None, qoe=Qoe())
    return replace(stream, length_known=stream.length_known and stream.segments > 200)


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
            chosen.append(
                Scenario(traces, [suite.stream], weight, link_share=0.25, real_world_share=0.05)
            )
            chosen.append(
                Scenario(
                    traces, weight=1 if suite.name == "Puffer-21" else 3.5, real_world_share=0.7
                )
            )
    wide = Stream(WIDE_LADDER)
    wide_streams = [
        *with_buffers(wide, (10, 12, 18, 18, 18, 18, 30, 60)),
        *with_buffers(replace(wide, segments=300), (18, 30)),
    ]
    for link_set, weight in _LINK_WEIGHTS.items():
        traces = link_traces(link_set, "train")
        chosen.append(
            Scenario(
                traces, wide_streams, weight, link_share=0.7, rate_jitter=0.6, real_world_share=0.9
            )
        )
        chosen.append(Scenario(traces, weight=weight * 0.5, real_world_share=0.8))
    rng = np.random.default_rng(0)
    steady, stepped = steady_links(rng, 100), stepped_links(rng, 100)
    fast_link_streams = [
        Stream(segment_s=s, buffer_target_s=b) for s in (2, 4) for b in (10, 30, 60)
    ]
    return [
        *chosen,
        Scenario(steady, weight=11, draw_stream=_long_stream, real_world_share=0.5),
        Scenario(stepped, weight=5, draw_stream=_long_stream, real_world_share=0.5),
        Scenario(steady, fast_link_streams, 2, rate_jitter=1.2, real_world_share=0.9),
        Scenario(bursty_links(rng, 60), weight=2, link_share=0.8, real_world_share=0.5),
    ]


def validation_sets() -> dict[str, tuple[list[Trace], Stream, int]]:
    """Traces, their stream, and the starts on each."""
    sets = {
        suite.name: (
            windows(traces, 300, step_s=100 if len(traces) < 30 else 300, most=12),
            suite.stream,
            3,
        )
        for suite in SUITES
        if (traces := suite.traces("validation"))
    }
    for link_set, starts in _VALIDATION_STARTS.items():
        stream = Stream(WIDE_LADDER, buffer_target_s=18, rescue=True)
        sets[f"{link_set} with rescue"] = link_traces(link_set, "validation"), stream, starts
    return sets


def validator() -> Callable[[Policy], float]:
    sets = validation_sets()

    def validate(policy: Policy) -> float:
        scores = {
            name: evaluate(policy, traces, stream, starts=starts).qoe_mean.mean()
            for name, (traces, stream, starts) in sets.items()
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
    parser.add_argument("--minutes", type=float, default=45)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resume", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    command = (
        f"python -m benchmarks.train_shipped --minutes {options.minutes:g} --seed {options.seed}"
    )
    run = Run(options.out, options.seed, options.minutes, resume=options.resume)
    run = replace(
        run, command=command, training_data=TRAINING_DATA, start_from=find_model(_START_FROM)
    )
    train(scenarios(), validator(), RECIPE, run, _print_progress)


if __name__ == "__main__":
    main()
