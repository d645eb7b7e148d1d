"""The `linkwise` command."""

import logging
import os
import sys
from typing import Annotated

import typer

from agent import __version__
from agent.cli import (
    cell,
    demo,
    doctor,
    evaluate,
    live,
    modem,
    play,
    replay,
    serve,
    status,
    trace,
    train,
    trial,
    tuning,
)
from modem_bridge.errors import InputError

BAD_INPUT_STATUS = 2

app = typer.Typer(
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("demo")(demo.demo)
app.command("play")(play.play)
app.command("proxy")(play.proxy)
app.command("serve")(serve.serve)
app.command("status")(status.status)
app.command("doctor")(doctor.doctor)
app.command("replay")(replay.replay)
app.command("eval")(evaluate.evaluate)
app.command("train")(train.train)
app.add_typer(live.app, name="live")
app.add_typer(cell.app, name="cell")
app.add_typer(modem.app, name="modem")
app.add_typer(trace.app, name="trace")
app.add_typer(trial.app, name="trial")
app.add_typer(tuning.app, name="tuning")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"linkwise {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """A bitrate controller for video players that reads the radio link and tunes itself."""


def main() -> None:
    # Our matrices are tiny, so a pool of BLAS threads would only cost memory and CPU.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its failures reach the user as our own errors
    logging.basicConfig(format="linkwise: %(message)s")
    try:
        app()
    except (InputError, OSError) as error:
        print(f"linkwise: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT_STATUS)


if __name__ == "__main__":
    main()
