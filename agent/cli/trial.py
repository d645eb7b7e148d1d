"""linkwise trial report | export | verify | erase"""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli import options, output
from modem_bridge.errors import InputError

app = typer.Typer(no_args_is_help=True, help="Report on, export or erase what was logged.")


def _state_dir(state_dir: Path | None, config: Path | None) -> Path:
    from agent.settings import load_settings, user_config

    return load_settings(config or user_config(), {"state_dir": state_dir}).state_dir


@app.command()
def report(
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[EXPORT]...", help="Exports, stores or folders; else this device."),
    ] = None,
    state_dir: options.StateDir = None,
    config: options.Config = None,
    trial: Annotated[str | None, typer.Option(help="Which trial, if several were logged.")] = None,
    baseline: Annotated[
        str | None, typer.Option(help="The arm to compare the others with.")
    ] = None,
    html: Annotated[Path | None, typer.Option(help="Also write a page with plots.")] = None,
    as_json: options.Json = False,
) -> None:
    """Compare a trial's arms, with intervals."""
    from agent.state_dir import STORE_FILE
    from agent.trial.inputs import find_inputs
    from agent.trial.playbacks import read_playbacks
    from agent.trial.report import build_report, conclusions, headline, table
    from agent.trial.report_page import render_page

    paths = find_inputs(inputs or [])
    if state_dir or not paths:
        paths.append(_state_dir(state_dir, config) / STORE_FILE)
    findings = build_report(read_playbacks(paths), trial, baseline)
    if html:
        html.write_text(render_page(findings), encoding="utf-8")
    if as_json:
        output.print_json(findings)
        return
    print(headline(findings))
    if findings["arms"]:
        print()
        output.print_table(table(findings))
        print("", *conclusions(findings), sep="\n")


@app.command()
def export(
    out: Annotated[Path | None, typer.Option(help="A .csv, .jsonl or .parquet file.")] = None,
    traces: Annotated[
        Path | None, typer.Option(help="A folder for traces that replay, eval and train read.")
    ] = None,
    state_dir: options.StateDir = None,
    config: options.Config = None,
) -> None:
    """Write one row per decision, or the measured link as traces."""
    from agent.export import export_decisions, export_traces
    from agent.state_dir import STORE_FILE

    if not (out or traces):
        raise InputError("--out: give a file for the decisions, or --traces a folder")
    store = _state_dir(state_dir, config) / STORE_FILE
    if out:
        print(f"Wrote {export_decisions(store, out):,} decisions to {out}.")
    if traces:
        print(f"Wrote {export_traces(store, traces):,} traces to {traces}.")


@app.command()
def verify(
    state_dir: options.StateDir = None, config: options.Config = None, as_json: options.Json = False
) -> None:
    """Feed each logged state to its logged model. Exits with 1 if a decision differs."""
    from agent.state_dir import STORE_FILE
    from agent.trial.verify import verify_decisions

    counts = verify_decisions(_state_dir(state_dir, config) / STORE_FILE)
    if as_json:
        output.print_json(counts)
    else:
        output.print_pairs((name.replace("_", " "), count) for name, count in counts.items())
    raise typer.Exit(1 if counts["different"] else 0)


@app.command()
def erase(
    state_dir: options.StateDir = None,
    config: options.Config = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
) -> None:
    """Delete the log, the device id and all that was tuned. Stop the daemon first."""
    from agent.state_dir import erase_state

    folder = _state_dir(state_dir, config)
    if not yes:
        typer.confirm(f"Erase all that Linkwise keeps in {folder}?", abort=True)
    print("Erased." if erase_state(folder) else "There was nothing to erase.")
