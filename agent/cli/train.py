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
    from offline_models.playback.stream import Stream
    from offline_models.training.recipe import Progress

_DEFAULT_MINUTES = 10.0


@options.with_stream_options
def train(
    method: Annotated[
        str, typer.Argument(metavar="METHOD", help="ea3c, pensieve, merina, ababr or graab.")
    ],
    traces: options.Traces,
    out: Annotated[Path, typer.Option(help="The model folder to write.")],
    stream: "Stream",
    columns: options.Columns = None,
    minutes: Annotated[
        float | None, typer.Option(help="Stop after this long.  [default: 10]")
    ] = None,
    iterations: Annotated[
        int | None,
        typer.Option(min=1, help="Stop after this many; unlike --minutes, it repeats exactly."),
    ] = None,
    seed: options.Seed = 0,
    resume: Annotated[
        bool, typer.Option("--resume", help="Carry on from the checkpoint in --out.")
    ] = False,
    change: Annotated[
        list[str] | None,
        typer.Option("--set", help="Change the recipe, as in sharing.copies=1. Repeatable."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Train a model. A sixth of the traces is kept aside to choose the checkpoint on."""
    from modem_bridge.traces import read_traces
    from offline_models.card import CARD_FILE
    from offline_models.playback.ladder import check_range

    if minutes is None:
        minutes = float("inf") if iterations else _DEFAULT_MINUTES
    check_range("--minutes", minutes, 0.001, float("inf"))
    if (out / CARD_FILE).exists() and not resume:
        raise InputError(f"--out: {out} already holds a model; choose another folder, or --resume")
    if importlib.util.find_spec("torch") is None:
        raise InputError("train: torch is not installed; install it as README.md describes")

    import torch

    from offline_models.training import loop, methods, ranks
    from offline_models.training.recipe import Run

    if method not in methods.METHODS:
        raise InputError(f"METHOD: got {method!r}; choose from {', '.join(methods.METHODS)}")
    torch.set_num_threads(1)  # at these sizes a second thread gains nothing
    command = shlex.join(["linkwise", *sys.argv[1:]])
    run = Run(out, seed, minutes, iterations, resume, method, command, list(map(str, traces)))
    with ranks.joined(), output.progress("Training") as show:
        own_traces = read_traces(traces, columns, share=(ranks.rank(), ranks.count()))
        if not own_traces:
            raise InputError(f"TRACE: {ranks.count()} ranks need a file each; give more files")
        training, validation = methods.split_for_validation(own_traces)
        scenarios, validate, recipe = methods.METHODS[method](training, validation, stream)
        recipe = methods.with_changes(recipe, change or [])
        if ranks.count() > 1 and (recipe.imitation or recipe.sharing):
            raise InputError(f"METHOD: {method} does not run under torchrun; ea3c does")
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
