"""Live streams: python -m benchmarks.live tune|study|ship

`tune` finds the rules' parameters, `study` is the TCLiVi paper's comparison (about 25 CPU-minutes),
and `ship` trains the shipped model. Of each folder's 20 network traces, 12 are for training, 3 for
validation and 5 for testing. All parts use the three videos.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks.datasets import DATA_DIR, SUITES, Part
from benchmarks.report import as_percent, print_table
from modem_bridge.traces import Trace, read_traces
from offline_models.evaluation import bootstrap_interval
from offline_models.live.baselines import TUNED_RULES, LiveBufferBased, LiveMpc
from offline_models.live.evaluation import LiveScores, evaluate_live
from offline_models.live.stream import LEVEL_COUNT, PRESETS, LiveStream
from offline_models.live.video import Broadcast, read_broadcast
from offline_models.playback.policy import Policy
from offline_models.policies.catalog import load_policy
from offline_models.training import live_methods
from offline_models.training.loop import train
from offline_models.training.recipe import Run
from offline_models.training.scenarios import Scenario

_PLACES: dict[Part, range] = {
    "train": range(12),
    "validation": range(12, 15),
    "test": range(15, 20),
}
_GRIDS = {
    LiveBufferBased: (
        (-0.5, 0, 0.15, 0.3, 0.6, 1),
        (0.1, 0.25, 0.5, 1, 1.5, 2, 3),
        range(LEVEL_COUNT),
    ),
    LiveMpc: ((0.7, 0.85, 1, 1.15), (0, 0.2, 0.4, 0.6), (0, 1, 3), range(LEVEL_COUNT)),
}
_TUNING_S, _SHIPPED_ITERATIONS = 300, 320
# Iterations give each about the same CPU time.
_LEARNED = {
    "TCLiVi, served form": ("tclivi", 25),
    "The same, lower target only": ("tclivi", 25),
    "The same, higher target only": ("tclivi", 25),
    "TCLiVi, as published": ("tclivi-frames", 60),
    "Double DQN": ("double-dqn", 60),
}
_FIXED_LEVELS = {"The same, lower target only": 0, "The same, higher target only": 1}


def network_traces(part: Part) -> list[Trace]:
    folders = [DATA_DIR / "aitrans/network_trace" / n for n in ("fixed", "low", "medium", "high")]
    in_order = [sorted(folder.iterdir(), key=lambda path: int(path.name)) for folder in folders]
    return read_traces(paths[place] for paths in in_order for place in _PLACES[part])


@cache
def _broadcasts() -> list[Broadcast]:
    return [
        read_broadcast(folder) for folder in sorted((DATA_DIR / "aitrans/video_trace").iterdir())
    ]


def live_streams(preset: str) -> list[LiveStream]:
    return list(map(PRESETS[preset], _broadcasts()))


def tune() -> None:
    traces = network_traces("train")
    for preset, (rule, axes) in product(PRESETS, _GRIDS.items()):
        streams, grid = live_streams(preset), list(product(*axes))
        pairs = [(trace, streams[index % len(streams)]) for index, trace in enumerate(traces)]
        side_by_side = rule(*(np.repeat(values, len(pairs)) for values in zip(*grid, strict=True)))
        qoe = evaluate_live(side_by_side, pairs * len(grid), _TUNING_S).qoe_mean
        means = qoe.reshape(len(grid), -1).mean(axis=1)
        print(f"{preset}: {rule(*grid[means.argmax()])} scores {means.max():.3f}", flush=True)


def _learn(method: str, iterations: int, streams: Sequence[LiveStream], seed: int) -> Policy:
    plan = live_methods.LIVE_METHODS[method]
    scenarios, validate, recipe = plan(
        network_traces("train"), network_traces("validation"), streams
    )
    with tempfile.TemporaryDirectory() as out:
        run = Run(Path(out), seed, iterations=iterations)
        # Only the preset is practised, as the others do; `live train` adds real players' streams.
        train(scenarios[:1], validate, replace(recipe, validations=3), run)
        return load_policy(out, {}, ("live", "live-frames"))


def study(preset: str, part: Part, seeds: int) -> None:
    traces, streams = network_traces(part), live_streams(preset)
    results: dict[str, list[LiveScores]] = {}
    for name, (method, iterations) in _LEARNED.items():
        own = streams
        if (level := _FIXED_LEVELS.get(name)) is not None:
            own = [replace(s, levels=(s.levels[level],) * LEVEL_COUNT) for s in streams]
        results[name] = [
            evaluate_live(_learn(method, iterations, own, seed), list(product(traces, own)))
            for seed in range(seeds)
        ]
    for name in ("mpc", "bb", "tclivi"):
        policy = load_policy(name, TUNED_RULES[preset], ("live",))
        title = "Shipped model" if name == "tclivi" else name
        results[title] = [evaluate_live(policy, list(product(traces, streams)))]
    means = {name: np.mean(list(map(astuple, runs)), axis=0) for name, runs in results.items()}
    groups = [trace.name for trace in traces for _ in streams]

    def lead(name: str, rival: np.ndarray) -> str:
        return as_percent(bootstrap_interval(means[name][0] - rival, groups), rival.mean())

    def rows() -> Iterator[list[str]]:
        for name, runs in results.items():
            scores, sums = LiveScores(*means[name]), [run.qoe_sum.mean() for run in runs]
            spread = f" ({min(sums):.0f} to {max(sums):.0f})" * (len(runs) > 1)
            yield [
                name,
                f"{np.mean(sums):.0f}{spread}",
                f"{scores.bitrate_mbps.mean():.2f}",
                f"{scores.stall_s.mean():.0f}",
                f"{scores.latency_s.mean():.2f}",
                lead(name, means["mpc"][0]) * (name != "mpc"),
            ]

    header = "QoE (range of seeds)", "Mbit/s", "Stall, s", "Latency, s", "Over MPC"
    print_table([f"Preset {preset}", *header], rows())
    baselines = np.mean([means[name][0] for name in ("Double DQN", "mpc", "bb")], axis=0)
    for name in ("TCLiVi, served form", "TCLiVi, as published", "Shipped model"):
        over_dqn = lead(name, means["Double DQN"][0])
        print(f"{name}: {lead(name, baselines)} over the baselines' mean, {over_dqn} over DQN")
    for name in _FIXED_LEVELS:
        print(f"Both targets over '{name}': {lead('TCLiVi, served form', means[name][0])}")


def ship(out: Path) -> None:
    """Both presets on the challenge's traces, and real players' streams on every suite's."""
    training, streams = network_traces("train"), [s for p in PRESETS for s in live_streams(p)]
    assert streams[0].video
    group = streams[0].video.frames_per_segment
    suites = [traces for suite in SUITES if (traces := suite.traces("train"))]
    scenarios = [
        Scenario(training, streams, 0.5, link_fields=()),
        *(
            live_methods.served_scenario(t, group, 0.5 / (len(suites) + 1))
            for t in [training, *suites]
        ),
    ]
    validate = live_methods.live_validator(network_traces("validation"), streams)
    data = [
        "the first 12 network traces of each aitrans folder, and its three videos",
        "the suites' training parts",
    ]
    command = "python -m benchmarks.live ship"
    run = Run(
        out, iterations=_SHIPPED_ITERATIONS, method="tclivi", command=command, training_data=data
    )
    out.mkdir(parents=True, exist_ok=True)
    print(train(scenarios, validate, live_methods.SERVED_RECIPE, run))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("tune", "study", "ship"))
    parser.add_argument("--preset", choices=PRESETS, default="paper")
    parser.add_argument("--part", choices=("validation", "test"), default="test")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/tclivi"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.task == "tune":
        tune()
    elif options.task == "study":
        study(options.preset, options.part, options.seeds)
    else:
        ship(options.out)


if __name__ == "__main__":
    main()
