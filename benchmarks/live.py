"""Live streams: python -m benchmarks.live tune|ship

`tune` finds the rules' parameters, and `ship` trains the shipped model. Of each folder's 20 network
traces, 12 are for training, 3 for validation and 5 for testing.
"""

import argparse
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks.datasets import DATA_DIR, SUITES, Part
from modem_bridge.traces import Trace, read_traces
from offline_models.live.baselines import LiveBufferBased, LiveMpc
from offline_models.live.evaluation import evaluate_live
from offline_models.live.stream import LEVEL_COUNT, PRESETS, LiveStream
from offline_models.live.video import Broadcast, read_broadcast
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
    parser.add_argument("task", choices=("tune", "ship"))
    parser.add_argument("--out", type=Path, default=Path("runs/tclivi"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.task == "tune":
        tune()
    else:
        ship(options.out)


if __name__ == "__main__":
    main()
