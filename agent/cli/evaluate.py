"""linkwise eval"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from agent.cli import options, output

if TYPE_CHECKING:
    from offline_models.intervals import Interval
    from offline_models.playback.stream import Stream
    from offline_models.simulation.episodes import Scores

_TITLES = {"qoe_mean": "QoE", "qoe_sum": "QoE sum", "bitrate_mbps": "Mbit/s"}
_RESCUE_KEYS = ("abandoned", "wasted_share")
_MAX_STARTS = 4096


@options.with_stream_options
def evaluate(
    traces: options.Traces,
    stream: "Stream",
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="ea3c, bb, rate, bola, mpc, robust-mpc, plan or a model folder. May be repeated; "
            "the others are compared with the first.  [default: ea3c]"
        ),
    ] = None,
    columns: options.Columns = None,
    link: options.Link = "recorded",
    rescue: Annotated[
        Literal["on", "off"], typer.Option(help="Let every policy give up a slow download.")
    ] = "off",
    queue_kb: Annotated[
        float, typer.Option(help="The link's queue, which a rescue must wait behind.")
    ] = 500,
    starts: Annotated[
        int, typer.Option(min=1, max=_MAX_STARTS, help="Videos per trace, evenly spaced.")
    ] = 1,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Score policies in the simulator, on the same traces and from the same starts."""
    from agent.plots import check_plot_path
    from modem_bridge.traces import read_traces
    from offline_models import evaluation
    from offline_models.card import DEFAULT_MODEL
    from offline_models.playback.stream import Transport
    from offline_models.policies.catalog import load_policy

    check_plot_path(plot)
    stream = replace(stream, rescue=rescue == "on", transport=Transport(queue_kb))
    names = policy or [DEFAULT_MODEL]
    policies = {name: None if name == evaluation.PLAN else load_policy(name) for name in names}
    fields = options.link_fields(link)
    played = read_traces(traces, columns)
    scores: dict[str, Scores] = {}
    with output.progress("Evaluating") as show:
        for name, loaded in policies.items():
            show(len(scores) / len(policies), name)
            scores[name] = evaluation.evaluate(
                loaded or evaluation.PLAN, played, stream, fields, starts=starts
            )

    print_comparison(scores, [trace.name for trace in played for _ in range(starts)], plot, as_json)


def print_comparison(
    scores: Mapping[str, "Scores"], trace_names: Sequence[str], plot: Path | None, as_json: bool
) -> None:
    """Each policy against the first. Videos that share a trace's name are one piece of evidence."""
    import numpy as np

    from agent.plots import plot_distributions
    from offline_models.evaluation import mean_ranks
    from offline_models.intervals import bootstrap_interval

    (first_name, first), names = next(iter(scores.items())), np.array(trace_names)
    leads = {
        name: bootstrap_interval(own.qoe_mean - first.qoe_mean, trace_names)
        for name, own in scores.items()
    }
    places = mean_ranks(np.array([own.qoe_mean for own in scores.values()]))
    ranks, distinct = dict(zip(scores, places.tolist(), strict=True)), dict.fromkeys(trace_names)
    if as_json:
        reports = {
            name: {
                "traces": len(distinct),
                **own.means(),
                "mean_rank": ranks[name],
                "qoe_minus_first": _interval_fields(leads[name]),
                "qoe_by_trace": {trace: own.qoe_mean[names == trace].mean() for trace in distinct},
            }
            for name, own in scores.items()
        }
        output.print_json({"policies": reports})
    else:
        played = "1 trace" if len(distinct) == 1 else f"{len(distinct)} traces"
        print(f"{played}; sums, stalls and switches are per video\n")
        any_rescue = any(own.abandoned.any() for own in scores.values())
        keys = [key for key in first.means() if any_rescue or key not in _RESCUE_KEYS]
        titles = (_TITLES.get(key, key.replace("_", " ")) for key in keys)
        rows = [["policy", *titles, "rank", f"minus {first_name} (95%)"]]
        for name, own in scores.items():
            lead = "" if own is first else _interval_text(leads[name])
            means = (f"{own.means()[key]:.3f}" for key in keys)
            rows.append([name, *means, f"{ranks[name]:.1f}", lead])
        output.print_table(rows if len(scores) > 1 else [row[:-2] for row in rows])
    if plot:
        plot_distributions({name: own.qoe_mean for name, own in scores.items()}, plot)


def _interval_fields(lead: "Interval") -> dict[str, float | None]:
    return lead._asdict() if lead.is_bounded else {"mean": lead.mean, "low": None, "high": None}


def _interval_text(lead: "Interval") -> str:
    if not lead.is_bounded:
        return f"{lead.mean:+.3f} (one trace gives no interval)"
    return f"{lead.mean:+.3f} ({lead.low:+.3f} to {lead.high:+.3f})"
