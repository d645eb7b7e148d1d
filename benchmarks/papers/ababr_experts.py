"""ABABR's experts: the score when each one plays, and its time for a label. About 4 CPU-minutes."""

import time
from collections.abc import Iterator

from benchmarks.datasets import SUITES, windows
from benchmarks.report import print_table
from offline_models.evaluation import PLAN, evaluate
from offline_models.experts.search import EXPERTS
from offline_models.simulation.episodes import play_and_score, simulate

_TRACES = 4
_HORIZONS = {
    "exhaustive": (5, 6, 7, 8),
    "alternating": (5, 6, 7, 8, 12),
    "beam": (5, 6, 7, 8, 12, 20),
}


def main() -> None:
    stream, every = SUITES[0].stream, windows(SUITES[0].traces("validation"), 300, most=1)
    traces = every[:: len(every) // _TRACES][:_TRACES]
    plan = evaluate(PLAN, traces, stream).qoe_mean.mean()

    def cell(name: str, horizon: int) -> tuple[float, float]:
        simulator, started_s = simulate(traces, stream), time.process_time()
        scores = play_and_score(simulator, lambda _: EXPERTS[name](simulator, horizon, 1.0))
        return scores.qoe_mean.mean() / plan, time.process_time() - started_s

    def rows() -> Iterator[list[object]]:
        for horizon in _HORIZONS["beam"]:
            cells = {name: cell(name, horizon) for name in _HORIZONS if horizon in _HORIZONS[name]}
            yield [
                horizon,
                *(
                    f"{cells[n][0]:.1%}, {cells[n][1] / cells['beam'][1]:.0f}x"
                    if n in cells
                    else ""
                    for n in _HORIZONS
                ),
            ]

    print(f"Share of the plan's QoE ({plan:.3f}), and time against the beam's.")
    print_table(["Horizon", *_HORIZONS], rows())


if __name__ == "__main__":
    main()
