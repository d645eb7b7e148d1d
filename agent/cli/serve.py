"""linkwise serve"""

import logging
import signal
import threading
from typing import Annotated

import typer

from agent.cli import options

_log = logging.getLogger(__name__)


def serve(
    config: options.Config = None,
    listen: Annotated[
        str | None,
        typer.Option(help="unix:PATH or 127.0.0.1:PORT.  [default: a socket in the state folder]"),
    ] = None,
    source: options.Sources = None,
    state_dir: options.StateDir = None,
    model: options.Model = None,
    tuning: options.TuningMode = None,
    cpu_budget: options.CpuBudget = None,
    switch_stage: options.SwitchStage = None,
) -> None:
    """Answer players over gRPC and tune to this device, until SIGTERM or Ctrl-C."""
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # From a thread, since the interrupted one may be holding the event's own lock.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())

    from agent.daemon import start_daemon, tick_until
    from agent.settings import load_settings, user_config

    flags = options.agent_flags(state_dir, model, tuning, cpu_budget, switch_stage)
    settings = load_settings(
        config or user_config(), {**flags, "listen": listen, "sources": source or None}
    )
    logging.getLogger("agent").setLevel(logging.INFO)
    with start_daemon(settings) as daemon:
        _log.info("listening on %s", daemon.address)
        if daemon.tuning.off_because:
            _log.info("tuning is off, because %s", daemon.tuning.off_because)
        tick_until(stopping, daemon.tuning)
    _log.info("stopped")
