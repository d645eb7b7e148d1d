"""linkwise eval"""

from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli import options, output

if TYPE_CHECKING:
    from offline_models.playback.stream import Stream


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
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Score policies in the simulator, one video per trace."""
    import numpy as np

    from agent.plots import check_plot_path, plot_distributions
    from modem_bridge.traces import read_traces
    from offline_models import evaluation
    from offline_models.card import DEFAULT_MODEL
    from offline_models.playback.episodes import Scores
    from offline_models.policies.catalog import load_policy

    check_plot_path(plot)
    names = policy or [DEFAULT_MODEL]
    policies = {name: None if name == evaluation.PLAN else load_policy(name) for name in names}
    fields = options.link_fields(link)
    played = read_traces(traces, columns)
    scores: dict[str, Scores] = {}
    with output.progress("Evaluating") as show:
        for name, loaded in policies.items():
            show(len(scores) / len(policies), name)
            scores[name] = evaluation.evaluate(loaded or evaluation.PLAN, played, stream, fields)

    first = scores[names[0]].qoe_mean
    leads = {
        name: evaluation.bootstrap_interval(own.qoe_mean - first) for name, own in scores.items()
    }
    places = evaluation.mean_ranks(np.array([own.qoe_mean for own in scores.values()]))
    ranks = dict(zip(scores, places.tolist(), strict=True))
    if as_json:
        reports = {
            name: {
                "traces": len(played),
                **own.means(),
                "mean_rank": ranks[name],
                "qoe_minus_first": leads[name]._asdict(),
                "qoe_by_trace": dict(
                    zip((t.name for t in played), own.qoe_mean.tolist(), strict=True)
                ),
            }
            for name, own in scores.items()
        }
        output.print_json({"policies": reports})
    else:
        print(f"{len(played)} traces; sums, stalls and switches are per video\n")
        rows = [
            [
                "policy",
                "QoE",
                "QoE sum",
                "Mbit/s",
                "stall s",
                "switches",
                "rank",
                f"minus {names[0]} (95%)",
            ]
        ]
        for name, own in scores.items():
            lead = "" if name == names[0] else "{:+.3f} ({:+.3f} to {:+.3f})".format(*leads[name])
            rows.append(
                [
                    name,
                    *(f"{mean:.3f}" for mean in own.means().values()),
                    f"{ranks[name]:.1f}",
                    lead,
                ]
            )
        output.print_table(rows if len(scores) > 1 else [row[:-2] for row in rows])
    if plot:
        plot_distributions({name: own.qoe_mean for name, own in scores.items()}, plot)
