"""linkwise modem parse | watch | record"""

import contextlib
import math
import signal
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options, output
from modem_bridge.errors import InputError

if TYPE_CHECKING:
    from modem_bridge.recorder import Row

app = typer.Typer(no_args_is_help=True, help="Read what a modem reports.")
Seconds = Annotated[float, typer.Option(min=1, help="Stop after this long; else at Ctrl-C.")]


@app.command()
def parse(
    kind: Annotated[
        str,
        typer.Argument(
            metavar="KIND", help="at, diag, mmcli, qmicli, srsue, android, iw or report."
        ),
    ],
    file: Annotated[Path | None, typer.Argument(metavar="FILE")] = None,
    as_json: options.Json = False,
) -> None:
    """Show the values in a saved reply or capture, or in a report of `doctor`."""
    from modem_bridge.parsers.files import REPORT, parse_file

    if file is None:
        if not Path(kind).exists():
            raise InputError("FILE is missing; give KIND FILE, or the file of a report alone")
        kind, file = REPORT, Path(kind)
    readings = [
        {
            **({"source": found.source} if found.source else {}),
            **({"rat": found.rat} if found.rat else {}),
            **({"time_s": found.time_s} if found.time_s or found.period_s else {}),
            **({"period_s": found.period_s} if found.period_s else {}),
            **found.known_values(),
            **({"partial": True} if found.partial else {}),
        }
        for found in parse_file(kind, file)
    ]
    if as_json:
        output.print_json({"readings": readings})
    else:
        print("\n".join(map(_describe, readings)) or f"{file} holds no {kind} measurement.")


@app.command()
def watch(source: options.Sources = None, seconds: Seconds = math.inf) -> None:
    """Show live values, once a second."""
    with _rows(source, seconds) as rows:
        for row in rows:
            clock = time.strftime("%H:%M:%S", time.localtime(row.end_s))
            load = "loaded" if row.loaded else "idle  "
            values = _describe(row.values) or "no values"
            print(clock, load, values + "  (partial)" * row.partial, flush=True)


@app.command()
def record(
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    source: options.Sources = None,
    seconds: Seconds = math.inf,
    loaded: Annotated[
        bool, typer.Option("--loaded", help="A download runs throughout, so silence is an outage.")
    ] = False,
) -> None:
    """Write live values as a trace. Keep a large download running meanwhile."""
    from modem_bridge.traces.recording import HEADER

    if out.exists():
        raise InputError(f"--out: {out} exists; choose another name")
    count = loaded_count = 0
    with _rows(source, seconds) as rows, out.open("x", buffering=1) as file:
        print(f"{HEADER},partial", file=file)
        for row in rows:
            line = replace(row, loaded=loaded or row.loaded).as_csv()
            print(f"{line},{row.partial:d}", file=file)
            count += 1
            loaded_count += (loaded or row.loaded) and row.throughput_mbps is not None
    print(f"Wrote {count} s to {out}. The link was loaded for {loaded_count} s.")
    if not loaded_count:
        print(
            "linkwise: only loaded time shows capacity, so this is no usable trace; keep a "
            "download running, and include a source with a rate, such as --source counter",
            file=sys.stderr,
        )


@contextlib.contextmanager
def _rows(specs: list[str] | None, seconds: float) -> Iterator[Iterator["Row"]]:
    """Ctrl-C and SIGTERM end the block normally, with every source closed."""
    from modem_bridge.recorder import follow
    from modem_bridge.sources.specs import open_sources

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    rows = follow(open_sources(specs or ["auto"], time.monotonic()), seconds)
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(rows):
        yield rows


def _describe(values: Mapping[str, object]) -> str:
    return "  ".join(
        f"{name} {value:.5g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in values.items()
    )
