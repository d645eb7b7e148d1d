"""Reaching a running daemon from the command line."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from agent.client import Client

UNREACHABLE_STATUS = 1
_TIMEOUT_S = 10.0


@contextmanager
def connect(address: str | None, state_dir: Path | None, config: Path | None) -> Iterator["Client"]:
    import grpc

    from agent.client import Client
    from agent.settings import load_settings, user_config

    settings = load_settings(config or user_config(), {"state_dir": state_dir})
    with Client(address, state_dir=settings.state_dir, timeout_s=_TIMEOUT_S) as client:
        try:
            yield client
        except grpc.RpcError as error:
            print(
                f"linkwise: no daemon answers at {client.address} ({error.code().name}); start one "
                "with `linkwise serve`, or give its --state-dir",
                file=sys.stderr,
            )
            raise typer.Exit(UNREACHABLE_STATUS) from None
