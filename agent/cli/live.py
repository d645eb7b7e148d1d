"""linkwise live eval | train"""

from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options, output
from agent.cli.evaluate import print_comparison
from agent.cli.train import Changes, Iterations, Minutes, Out, Resume, run_training, start_run
from modem_bridge.errors import InputError

if TYPE_CHECKING:
    from offline_models.live.stream import LiveStream

app = typer.Typer(no_args_is_help=True, help="Live streams, in the frame-level simulator.")

Videos = Annotated[
    list[Path],
    typer.Option("--video", help="A folder of frame_trace_0, frame_trace_1, ... Repeatable."),
]
Preset = Annotated[str, typer.Option(help="The player's rules and the QoE: challenge or paper.")]


def _streams(videos: list[Path], preset: str) -> list["LiveStream"]:
    from offline_models.live.stream import PRESETS
    from offline_models.live.video import read_broadcast

    if preset not in PRESETS:
        raise InputError(f"--preset: got {preset!r}; choose from {', '.join(PRESETS)}")
    return [PRESETS[preset](read_broadcast(folder)) for folder in videos]


@app.command("eval")
def evaluate(
    traces: options.Traces,
    videos: Videos,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="tclivi, bb, mpc or a live model's folder. May be repeated; the others are "
            "compared with the first.  [default: tclivi]"
        ),
    ] = None,
    preset: Preset = "challenge",
    columns: options.Columns = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Score live policies: each video over each trace, until one of them ends."""
    from agent.plots import check_plot_path
    from modem_bridge.traces import read_traces
    from offline_models.card import DEFAULT_LIVE_MODEL
    from offline_models.live.baselines import TUNED_RULES
    from offline_models.live.evaluation import evaluate_live
    from offline_models.policies.catalog import load_policy

    check_plot_path(plot)
    streams = _streams(videos, preset)
    policies = {
        name: load_policy(name, TUNED_RULES[preset], ("live", "live-frames"))
        for name in policy or [DEFAULT_LIVE_MODEL]
    }
    played = read_traces(traces, columns)
    scores = {}
    with output.progress("Evaluating") as show:
        for place, (name, loaded) in enumerate(policies.items()):
            show(place / len(policies), name)
            scores[name] = evaluate_live(loaded, list(product(played, streams)))
    print_comparison(scores, [trace.name for trace in played for _ in streams], plot, as_json)


@app.command()
def train(
    traces: options.Traces,
    videos: Videos,
    out: Out,
    method: Annotated[
        str,
        typer.Option(
            help="tclivi (the form that the daemon serves), tclivi-frames (as published) or "
            "double-dqn."
        ),
    ] = "tclivi",
    preset: Preset = "challenge",
    columns: options.Columns = None,
    minutes: Minutes = None,
    iterations: Iterations = None,
    seed: options.Seed = 0,
    resume: Resume = False,
    change: Changes = None,
    as_json: options.Json = False,
) -> None:
    """Train a live model. A sixth of the traces is kept aside to choose the checkpoint on."""
    streams = _streams(videos, preset)
    run = start_run(method, traces, out, minutes, iterations, seed, resume)

    from offline_models.training.live_methods import LIVE_METHODS

    if method not in LIVE_METHODS:
        raise InputError(f"--method: got {method!r}; choose from {', '.join(LIVE_METHODS)}")
    plan = LIVE_METHODS[method]
    run_training(
        run, traces, columns, lambda own, aside: plan(own, aside, streams), change, as_json
    )
