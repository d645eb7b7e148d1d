"""linkwise tuning pause | resume | reset"""

import typer

from agent.cli import options
from agent.cli.connection import connect

app = typer.Typer(no_args_is_help=True, help="Pause, resume or reset the running daemon's tuning.")


def _add_command(action: str, summary: str, done: str) -> None:
    @app.command(action, help=summary)
    def command(
        state_dir: options.StateDir = None,
        config: options.Config = None,
        address: options.Address = None,
    ) -> None:
        from agent.client import messages

        with connect(address, state_dir, config) as client:
            client.control_tuning(
                messages.ControlTuningRequest.Action.Value(f"ACTION_{action.upper()}")
            )
        print(done)


_add_command(
    "pause", "Stop training until resumed. A serving column goes on serving.", "Tuning is paused."
)
_add_command("resume", "Carry on after a pause.", "Tuning has resumed.")
_add_command("reset", "Forget every column and start again from stage 0.", "Tuning was reset.")
