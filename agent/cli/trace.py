"""linkwise trace show"""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli import options, output

app = typer.Typer(no_args_is_help=True, help="Look at recorded traces.")
_LABELS = {"time": "Time", "rate": "Rate"}


@app.command()
def show(
    file: Annotated[Path, typer.Argument(help="A trace, or a folder of them to be joined.")],
    columns: options.Columns = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Say what was read from a trace, from which columns, and what was dropped."""
    from agent.plots import check_plot_path, plot_trace
    from modem_bridge.traces import join_traces, read_traces

    check_plot_path(plot)
    trace = join_traces(read_traces([file], columns), str(file))
    fields = ["throughput_mbps", *trace.link]
    if as_json:
        output.print_json(
            {
                "format": trace.format,
                "samples": trace.samples,
                "duration_s": round(trace.duration_s, 6),
                "mean_mbps": round(trace.mean_mbps, 9),
                "fields": fields,
                "dropped": dict(trace.dropped),
                "columns": {name: origin._asdict() for name, origin in trace.columns.items()},
                "notes": trace.notes,
            }
        )
    else:
        dropped = "; ".join(f"{cause}: {count}" for cause, count in trace.dropped.items())
        span = f"{trace.rate_mbps.min():.3f} to {trace.rate_mbps.max():.3f}"
        output.print_pairs(
            [
                ("Format", trace.format),
                ("Samples", trace.samples),
                ("Duration", f"{trace.duration_s:.1f} s"),
                ("Mean rate", f"{trace.mean_mbps:.3f} Mbit/s ({span})"),
                ("Fields", ", ".join(fields)),
                ("Dropped", dropped or "nothing"),
                *(
                    (f"{_LABELS.get(name, name)} from", f"{column}, as {unit}" if unit else column)
                    for name, (column, unit) in trace.columns.items()
                ),
            ]
        )
    if plot:
        plot_trace(trace, plot)
