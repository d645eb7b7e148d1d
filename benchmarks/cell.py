"""The QDDRA paper's comparison, and the shipped model in a shared cell. About 25 CPU-minutes.

The radio network is simulated; the videos are real. Each seed trains its own agent and column on
its own channels, and is tested on other channels and other videos.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch

from benchmarks.datasets import DATA_DIR
from benchmarks.report import as_difference, print_table
from offline_models.card import NetworkShape, find_model
from offline_models.cell.content import Programme, cell_stream
from offline_models.cell.rate_quality import fit_rate_quality
from offline_models.cell.scenario import SCENARIOS, CellScenario
from offline_models.cell.schedulers import SCHEDULERS
from offline_models.cell.traces import cell_traces
from offline_models.cell.viewing import CellResult, play_cell
from offline_models.evaluation import bootstrap_interval
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.networks.storage import as_policy, load_network
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.playback.video import Video, read_video
from offline_models.policies.catalog import load_policy
from offline_models.training.column import ColumnRecipe, ColumnTrainer
from offline_models.training.loop import train
from offline_models.training.methods import split_for_validation, validator
from offline_models.training.recipe import Recipe, Run
from offline_models.training.scenarios import EpisodeSampler, Scenario

_SEGMENT_S, _SEGMENTS = 4, 30
_DROPS = {"single": 8, "multi": 3}  # for each seed
_TRAINING_SEEDS, _TRAINING_S, _ITERATIONS, _COLUMN_ITERATIONS = 1000, 120, 60, 24
_PAPER = ("learned", "bb", "rate")
_OURS = ("ea3c", "ea3c, tuned", "bola")


@cache
def _videos() -> list[Video]:
    videos = (read_video(f, with_quality=True) for f in sorted(DATA_DIR.glob("comyco/videos/*/*")))
    return [video for video in videos if len(video.sizes_bytes) >= _SEGMENTS]


def _streams(videos: Sequence[Video]) -> list[Stream]:
    return [cell_stream(video, _SEGMENT_S, _SEGMENTS) for video in videos]


def _programme(cell: CellScenario, videos: Sequence[Video], seed: int) -> Programme:
    """As in the paper, a lone cell's users watch one video, and each of several cells' three."""
    drawn = np.random.default_rng(seed).permutation(len(videos))[: 3 if cell.cells > 1 else 1]
    return Programme(_streams([videos[index] for index in drawn]), cell.users)


def _policies(cell: CellScenario, drops: int, seed: int) -> dict[str, Policy]:
    videos, own_seed = _videos()[::2], _TRAINING_SEEDS + seed
    programme, streams = _programme(cell, videos, seed), _streams(videos)
    traces = [
        trace
        for scheduler in SCHEDULERS
        for trace in cell_traces(cell, scheduler, programme, drops, own_seed, _TRAINING_S, 0.2)
        if trace.mean_mbps > 0.1  # a user whom WMMSE starves teaches nothing
    ]
    training, validation = split_for_validation(traces)
    scenario = Scenario(training, streams, link_fields=("receive_rate_mbps",), link_share=1)
    recipe = Recipe(NetworkShape(link_fields=("receive_rate_mbps",)), players=256, validations=3)
    with tempfile.TemporaryDirectory() as out:
        run = Run(Path(out), seed, iterations=_ITERATIONS)
        train([scenario], validator(validation, streams[0]), recipe, run)
        learned = load_policy(out)
    backbone, _ = load_network(find_model("ea3c"))
    assert isinstance(backbone, Backbone)
    column = NetworkShape(filters=1, width=32, depth=1, rung_width=16)
    tuner = ColumnTrainer(Progressive(backbone, "otpv", column), ColumnRecipe())
    sampler = EpisodeSampler([replace(scenario, rate_jitter=tuner.recipe.rate_jitter)])
    list(tuner.train(sampler, _COLUMN_ITERATIONS, np.random.default_rng(seed)))
    named = {name: load_policy(name) for name in ("bb", "rate", "bola", "ea3c")}
    return {"learned": learned, "ea3c, tuned": as_policy(tuner.result), **named}


def study(name: str, seeds: int) -> None:
    cell, drops = SCENARIOS[name], _DROPS[name]
    runs: dict[tuple[str, str], list[CellResult]] = {}
    for seed in range(seeds):
        policies, programme = _policies(cell, drops, seed), _programme(cell, _videos()[1::2], seed)
        for policy in _PAPER + _OURS:
            for scheduler in SCHEDULERS:
                result = play_cell(cell, scheduler, policies[policy], programme, drops, seed)
                runs.setdefault((scheduler, policy), []).append(result)

    def by_drop(key: tuple[str, str], name: str) -> np.ndarray:
        return np.concatenate([getattr(run.scores, name) for run in runs[key]])

    unfairness = {key: np.concatenate([run.unfairness for run in own]) for key, own in runs.items()}

    def rows() -> Iterator[list[str]]:
        for key in runs:
            scheduler, policy = key
            rival = (scheduler, "bola") if policy in _OURS else ("qddra", "learned")
            qoe, stall_s = by_drop(key, "qoe_mean"), by_drop(key, "stall_s")
            leads = (
                (qoe - by_drop(rival, "qoe_mean")).mean(axis=1),
                unfairness[key] - unfairness[rival],
            )
            qoe_lead, unfairness_lead = (
                f"; {as_difference(bootstrap_interval(lead), digits)}" * (key != rival)
                for lead, digits in zip(leads, (1, 3), strict=True)
            )
            yield [
                f"{scheduler.upper()}, {policy}",
                f"{qoe.mean():.1f}{qoe_lead}",
                f"{unfairness[key].mean():.3f}{unfairness_lead}",
                f"{stall_s.mean():.1f}, {stall_s.max():.0f}",
                f"{by_drop(key, 'bitrate_mbps').min():.2f}",
            ]

    header = "QoE; less its rival's", "Unfairness; less its rival's", "Stall, s: mean, worst"
    print_table([name, *header, "Lowest Mbit/s"], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--scenarios", nargs="*", choices=SCENARIOS, default=list(SCENARIOS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    mbps = np.concatenate([video.sizes_bytes for video in _videos()]) * 8 / 1e6 / _SEGMENT_S
    vmaf = np.concatenate([video.quality for video in _videos() if video.quality is not None])
    error = fit_rate_quality(mbps, vmaf).at(mbps.T).T - vmaf
    print(f"The rate-quality fit is off by {np.sqrt(np.mean(error**2)):.1f} VMAF (RMS).")
    cell, started_s = SCENARIOS["multi"], time.process_time()
    played = play_cell(cell, "qddra", load_policy("ea3c"), _programme(cell, _videos(), 0), 1, 0)
    print(f"12 users run {played.played_s / (time.process_time() - started_s):.1f}x real time.")
    for name in options.scenarios:
        study(name, options.seeds)


if __name__ == "__main__":
    main()
