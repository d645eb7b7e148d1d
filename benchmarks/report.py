"""Options and output that the benchmarks share."""

import argparse
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from agent.plots import stacked_panels
from offline_models.intervals import Interval


def model_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--model", default="ea3c")
    parser.add_argument(
        "--part", choices=("validation", "test"), default="test", help="choose things on validation"
    )
    return parser


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, printed row by row as results come in."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def as_percent(interval: Interval, base: float) -> str:
    mean, low, high = (100 * value / abs(base) for value in interval)
    return f"{mean:+.1f}% ({low:+.1f}, {high:+.1f})"


def as_difference(interval: Interval, digits: int) -> str:
    mean, low, high = (f"{value:+.{digits}f}" for value in interval)
    return f"{mean} ({low}, {high})"


def plot_intervals(leads: Mapping[str, tuple[Interval, float]], title: str, path: Path) -> None:
    """Each entry is a paired difference and the score that it is a share of."""
    figure, (panel,) = stacked_panels(f"{title}, with 95% intervals", 1)
    figure.set_size_inches(7, 1.2 + 0.28 * len(leads))
    for name, (interval, base) in reversed(list(leads.items())):
        mean, low, high = (100 * value / abs(base) for value in interval)
        panel.plot([low, high], [name, name], color="tab:blue")
        panel.plot([mean], [name], "o", color="tab:blue")
    panel.axvline(0, color="black", lw=0.8)
    panel.set_xlabel("%")
    figure.savefig(path, dpi=100)
