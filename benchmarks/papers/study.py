"""What the papers' studies share: options, a cache of finished runs, and intervals."""

import argparse
import io
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from scipy import stats

from agent.plots import stacked_panels
from benchmarks.report import as_percent
from modem_bridge.durable import write_atomically
from modem_bridge.traces.trace import Floats
from offline_models.intervals import Interval

Arrays = dict[str, np.ndarray]


def study_parser(description: str | None, seeds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--scale", type=float, default=1, help="multiplies all training budgets")
    parser.add_argument("--out", type=Path, default=Path("runs/papers"), help="for runs and plots")
    parser.add_argument("--skip", nargs="*", default=[], help="set-ups or methods to leave out")
    return parser


class Study:
    """Finished runs are kept, so a stopped study carries on. Delete them after changing code."""

    def __init__(self, paper: str, options: argparse.Namespace) -> None:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        self.seeds: range = range(options.seeds)
        self.skipped: list[str] = options.skip
        self._scale: float = options.scale
        self.folder: Path = options.out / f"{paper}-{options.seeds}-seeds-scale-{options.scale:g}"
        self.folder.mkdir(parents=True, exist_ok=True)

    def scaled(self, budget: int) -> int:
        return max(1, round(budget * self._scale))

    def once(self, name: str, run: Callable[[], Arrays]) -> Arrays:
        """What `run` gives, and as `total_cpu_s` what it took in this process."""
        path = self.folder / f"{name}.npz"
        if not path.exists():
            started_s, content = time.process_time(), io.BytesIO()
            arrays = run() | {"total_cpu_s": np.array(time.process_time() - started_s)}
            np.savez(content, allow_pickle=False, **arrays)
            write_atomically(path, content.getvalue())
        with np.load(path) as saved:
            return dict(saved)


def seed_interval(values: Floats, groups: Sequence[object] | None = None) -> Interval:
    """The mean of [seed, trace] values, with a 95% interval over both seeds and traces.

    Traces that share a group, such as a site, count as one draw. With so few seeds a bootstrap is
    too narrow, so this adds the two variances and uses Student's t with Welch's degrees of freedom.
    """
    mean, seeds = float(values.mean()), len(values)
    labels = np.arange(values.shape[1]) if groups is None else np.array([str(g) for g in groups])
    excess = np.bincount(np.unique(labels, return_inverse=True)[1], values.mean(axis=0) - mean)
    parts = []  # each a variance of the mean, and its degrees of freedom
    if seeds > 1:
        parts.append((values.mean(axis=1).var(ddof=1) / seeds, seeds - 1))
    if (count := len(excess)) > 1:
        parts.append(((excess**2).sum() / len(labels) ** 2 * count / (count - 1), count - 1))
    variance = sum(part for part, _ in parts)
    if variance < 1e-20:
        return Interval(mean, mean, mean)
    freedom = variance**2 / sum(part**2 / own for part, own in parts)
    margin = float(stats.t.ppf(0.975, freedom)) * variance**0.5
    return Interval(mean, mean - margin, mean + margin)


def lead(ours: Floats, theirs: Floats, groups: Sequence[object] | None = None) -> str:
    """In percent. Both are [seed, trace]; a rule has one row."""
    return as_percent(seed_interval(ours - theirs, groups), float(theirs.mean()))


def with_seed_range(qoe: Floats, digits: int) -> str:
    by_seed = qoe.mean(axis=1)
    spread = f" ({by_seed.min():.{digits}f} to {by_seed.max():.{digits}f})"
    return f"{qoe.mean():.{digits}f}{spread * (len(qoe) > 1)}"


def plot_curves(
    title: str, panels: Mapping[str, Mapping[str, tuple[Floats, Floats]]], unit: str, path: Path
) -> None:
    """Each curve is its x values, and its QoE as [seed, x]."""
    figure, axes = stacked_panels(title, len(panels))
    figure.set_size_inches(7, 1 + 2.2 * len(axes))
    for panel, (label, curves) in zip(axes, panels.items(), strict=True):
        for name, (x, qoe) in curves.items():
            panel.plot(x, qoe.mean(axis=0), marker=".", label=name)
            panel.fill_between(x, qoe.min(axis=0), qoe.max(axis=0), alpha=0.12)
        panel.set_ylabel(label)
    axes[0].legend(frameon=False, ncols=2, fontsize="small")
    axes[-1].set_xlabel(unit)
    figure.savefig(path, dpi=100)
