"""linkwise serve"""

import gc
import logging
import sys
from typing import Annotated

import typer

from agent.cli import options
from agent.cli.output import JsonFormatter
from agent.cli.stopping import set_on_signal

_log = logging.getLogger(__name__)
# How long the log's or the dashboard's thread may keep a decision waiting. Python's own is 5 ms.
_THREAD_SWITCH_S = 0.0005


def serve(
    config: options.Config = None,
    listen: Annotated[
        str | None,
        typer.Option(help="unix:PATH or HOST:PORT.  [default: a socket in the state folder]"),
    ] = None,
    web_port: Annotated[
        int | None,
        typer.Option(help="Serve browsers, the dashboard and /metrics on this loopback port."),
    ] = None,
    allow_origin: Annotated[
        list[str] | None, typer.Option(help="A web origin whose pages may play. Repeatable.")
    ] = None,
    log_format: Annotated[str | None, typer.Option(help="text or json.  [default: text]")] = None,
    source: options.Sources = None,
    state_dir: options.StateDir = None,
    model: options.Model = None,
    tuning: options.TuningMode = None,
    cpu_budget: options.CpuBudget = None,
    switch_stage: options.SwitchStage = None,
) -> None:
    """Answer players over gRPC and tune to this device, until SIGTERM or Ctrl-C."""
    stopping = set_on_signal()
    gc.disable()  # starting up makes little garbage, and would be searched for it many times

    from agent.daemon import start_daemon, tick_until
    from agent.settings import load_settings, user_config

    flags = options.agent_flags(state_dir, model, tuning, cpu_budget, switch_stage)
    flags |= {"listen": listen, "sources": source or None, "log_format": log_format}
    flags |= {"web.port": web_port, "web.allowed_origins": allow_origin or None}
    settings = load_settings(config or user_config(), flags)
    logging.getLogger("agent").setLevel(logging.INFO)
    if settings.log_format == "json":
        logging.getLogger().handlers[0].setFormatter(JsonFormatter())
    sys.setswitchinterval(_THREAD_SWITCH_S)
    with start_daemon(settings) as daemon:
        if daemon.controller.web_url:
            _log.info("the dashboard is at %s", daemon.controller.web_url)
        if daemon.tls_address:
            _log.info("other machines may call %s, with TLS and the token", daemon.tls_address)
        _log.info("listening on %s", daemon.address)
        if daemon.tuning.off_because:
            _log.info("tuning is off, because %s", daemon.tuning.off_because)
        gc.freeze()  # or each full collection would walk every module, and hold up a decision
        gc.enable()
        tick_until(stopping, daemon.tuning)
    _log.info("stopped")
