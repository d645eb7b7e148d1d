"""linkwise train"""

import importlib.util
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options, output
from modem_bridge.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

    from modem_bridge.traces import Trace
    from offline_models.playback.stream import Stream
    from offline_models.training.methods import Plan
    from offline_models.training.recipe import Progress, Run

_DEFAULT_MINUTES = 10.0

Out = Annotated[Path, typer.Option(help="The model folder to write.")]
Minutes = Annotated[float | None, typer.Option(help="Stop after this long.  [default: 10]")]
Iterations = Annotated[
    int | None,
    typer.Option(min=1, help="Stop after this many; unlike --minutes, it repeats exactly."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Carry on from the checkpoint in --out.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", help="Change the recipe, as in players=128. Repeatable."),
]


@options.with_stream_options
def train(
    method: Annotated[
        str,
        typer.Argument(
            metavar="METHOD",
            help="ea3c, pensieve, merina, ababr or graab. Add -published for the paper's own "
            "state and network; qddra has only that form.",
        ),
    ],
    traces: options.Traces,
    out: Out,
    stream: "Stream",
    columns: options.Columns = None,
    minutes: Minutes = None,
    iterations: Iterations = None,
    seed: options.Seed = 0,
    resume: Resume = False,
    change: Changes = None,
    as_json: options.Json = False,
) -> None:
    """Train a model. A sixth of the traces is kept aside to choose the checkpoint on."""
    run = start_run(method, traces, out, minutes, iterations, seed, resume)

    from offline_models.training.methods import METHODS

    if method not in METHODS:
        raise InputError(f"METHOD: got {method!r}; choose from {', '.join(METHODS)}")
    plan = METHODS[method]
    run_training(run, traces, columns, lambda own, aside: plan(own, aside, stream), change, as_json)


def start_run(
    method: str,
    traces: list[Path],
    out: Path,
    minutes: float | None,
    iterations: int | None,
    seed: int,
    resume: bool,
) -> "Run":
    """Checks what it can before torch is loaded."""
    from offline_models.card import CARD_FILE
    from offline_models.playback.ladder import check_range

    if minutes is None:
        minutes = float("inf") if iterations else _DEFAULT_MINUTES
    check_range("--minutes", minutes, 0.001, float("inf"))
    if (out / CARD_FILE).exists() and not resume:
        raise InputError(f"--out: {out} already holds a model; choose another folder, or --resume")
    if importlib.util.find_spec("torch") is None:
        raise InputError("train: torch is not installed; install it as README.md describes")

    from offline_models.training.recipe import Run

    command = shlex.join(["linkwise", *sys.argv[1:]])
    return Run(out, seed, minutes, iterations, resume, method, command, list(map(str, traces)))


def run_training(
    run: "Run",
    traces: list[Path],
    columns: str | None,
    plan: "Callable[[list[Trace], list[Trace]], Plan]",
    changes: list[str] | None,
    as_json: bool,
) -> None:
    import torch

    from modem_bridge.traces import read_traces
    from offline_models.training import loop, methods, ranks

    torch.set_num_threads(1)  # at these sizes a second thread gains nothing
    out = run.out
    with ranks.joined(), output.progress("Training") as show:
        own_traces = read_traces(traces, columns, share=(ranks.rank(), ranks.count()))
        if not own_traces:
            raise InputError(f"TRACE: {ranks.count()} ranks need a file each; give more files")
        training, validation = methods.split_for_validation(own_traces)
        scenarios, validate, recipe = plan(training, validation)
        recipe = methods.with_changes(recipe, changes or [])
        if ranks.count() > 1 and any(
            (recipe.imitation, recipe.sharing, recipe.published, recipe.a3c)
        ):
            raise InputError(f"METHOD: {run.method} does not run under torchrun; ea3c does")
        is_leader = ranks.is_leader()
        out.mkdir(parents=True, exist_ok=True)

        def report(progress: "Progress") -> None:
            if is_leader:
                show(progress.share_done, _note(progress))

        done = loop.train(scenarios, validate, recipe, run, report)
    if not is_leader:
        return
    best = max(done.validation_scores)
    if as_json:
        output.print_json(
            {
                "model": str(out),
                "samples": done.samples,
                "cpu_s": done.cpu_s,
                "validation_qoe": best,
            }
        )
    else:
        print(
            f"Wrote {out}: QoE {best:.3f} on {len(validation)} validation traces, "
            f"after {done.samples:,} samples."
        )


def _note(progress: "Progress") -> str:
    scores = progress.validation_scores
    return f"{progress.samples:,} samples" + (
        f", validation QoE {scores[-1]:.3f}" if scores else ""
    )
