"""The model on the nine standard suites, beside the best known figures."""

from collections.abc import Iterator

from benchmarks.datasets import SUITES, Part
from benchmarks.report import as_difference, model_parser, print_table
from modem_bridge.sample import COUNTER_FIELD
from offline_models.evaluation import PLAN, evaluate
from offline_models.intervals import bootstrap_interval
from offline_models.policies.catalog import RULES, load_policy


def rows(model: str, part: Part) -> Iterator[list[object]]:
    policy = load_policy(model)
    for suite in SUITES:
        traces, stream = suite.traces(part), suite.stream
        if not traces:
            continue
        # The field gives HSDPA as a mean per segment and the others as sums per video.
        factor, digits = (1, 3) if suite.name == "HSDPA" else (stream.segments - 1, 1)
        ours, with_counter, robust_mpc, version_1, plan = (
            evaluate(player, traces, stream, fields).qoe_mean * factor
            for player, fields in (
                (policy, ()),
                (policy, (COUNTER_FIELD,)),
                (RULES["robust-mpc"], ()),
                (load_policy("ea3c-v1"), ()),
                (PLAN, ()),
            )
        )
        means = [
            f"{scores.mean():.{digits}f}"
            for scores in (ours, with_counter, robust_mpc, version_1, plan)
        ]
        lead = as_difference(bootstrap_interval(ours - robust_mpc), digits)
        yield [suite.name, len(traces), suite.best_known, *means, lead]


def main() -> None:
    options = model_parser(__doc__).parse_args()
    header = ["Suite", "Traces", "Best known", "ea3c", "With byte counter", "robust-mpc", "ea3c-v1"]
    print_table([*header, "plan", "ea3c - robust-mpc"], rows(options.model, options.part))


if __name__ == "__main__":
    main()
