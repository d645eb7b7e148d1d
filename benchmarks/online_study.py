"""The paper's online study, on the validation sites, since the defaults are chosen from it.

A user watches the first half of a site through the daemon. Each method tunes on that history,
without the gate, and is scored on the second half. About 25 CPU-minutes.
"""

import argparse
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from agent.replay import run_replay
from agent.settings import TuningSettings, load_settings
from agent.state_dir import STORE_FILE
from agent.tuning.history import build_history, read_outcomes
from agent.tuning.jobs import Job
from agent.tuning.learner import train_candidate
from benchmarks.datasets import WIDE_LADDER, link_traces, windows
from benchmarks.report import as_percent, plot_intervals, print_table
from modem_bridge.traces import Trace
from modem_bridge.traces.trace import Floats
from offline_models.card import find_model
from offline_models.evaluation import bootstrap_interval, evaluate
from offline_models.networks.actor_critic import ActorCritic
from offline_models.networks.storage import as_policy, load_network
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.stream import Stream
from offline_models.simulation.episodes import simulate
from offline_models.training.column import ColumnRecipe, ColumnTrainer
from offline_models.training.loop import train
from offline_models.training.methods import METHODS
from offline_models.training.recipe import Run

STREAM = Stream(WIDE_LADDER, buffer_target_s=18)
_ITERATIONS = 16
_WHOLE_NETWORK_RATE = 3e-4  # a trained network takes smaller steps than a new column
_MERINA_ITERATIONS = 80


@dataclass(frozen=True)
class User:
    job: Job
    future: list[Trace]


Method = Callable[[User, int], ActorCritic]


def make_user(site: Trace, model: Path, folder: Path) -> User:
    half_s = site.duration_s / 2
    flags = {"state_dir": folder, "model": str(model), "tuning.mode": "off"}
    run_replay(site.cut(0, half_s), STREAM, LINK_FIELDS, load_settings(None, flags))
    job = Job(
        settings=TuningSettings(),
        store=folder / STORE_FILE,
        backbone=model,
        folder=folder,
        network="cellular",
        history_to_s=half_s,
        iterations=_ITERATIONS,
    )
    return User(job, windows([site.cut(half_s, site.duration_s)], step_s=20))


def column(stages: int | None = None, **settings: object) -> Method:
    """The daemon's own learner; with `stages`, on the start of the history only."""

    def tune(user: User, seed: int) -> ActorCritic:
        job = user.job
        outcomes = read_outcomes(job.store, job.network, 0, job.history_to_s)[:stages]
        with tempfile.TemporaryDirectory() as folder:
            changes = {
                "folder": Path(folder),
                "settings": job.settings.model_copy(update={**settings, "seed": seed}),
                "iterations": min(_ITERATIONS, 1 + len(outcomes) // 8),
            }
            job = job.model_copy(update=changes)
            return train_candidate(job, build_history(outcomes), lambda: None)[0]

    return tune


def whole_network(models: list[Path], iterations: int, clip: float = 0.2) -> Method:
    """Plain fine-tuning of every weight, on the same replayed history."""

    def tune(user: User, seed: int) -> ActorCritic:
        job, recipe = user.job, ColumnRecipe()
        torch.manual_seed(seed)
        recipe = replace(
            recipe, learning_rate=_WHOLE_NETWORK_RATE, rule=replace(recipe.rule, clip=clip)
        )
        trainer = ColumnTrainer(load_network(models[seed % len(models)])[0], recipe)
        history = build_history(read_outcomes(job.store, job.network, 0, job.history_to_s))
        sampler = history.sampler(history.training_blocks, recipe.rate_jitter)
        list(trainer.train(sampler, iterations, np.random.default_rng(seed)))
        return trainer.result

    return tune


def train_merina(out: Path, seed: int) -> Path:
    sites = link_traces("icellspeed", "train")
    scenarios, validate, recipe = METHODS["merina"](sites, windows(sites, most=4), STREAM)
    recipe = replace(recipe, players=192, validations=1, rule=replace(recipe.rule, minibatch=256))
    train(
        [replace(s, rate_jitter=0.6) for s in scenarios],
        validate,
        recipe,
        Run(out, seed, iterations=_MERINA_ITERATIONS),
    )
    return out


def inference_s(network: ActorCritic, trace: Trace) -> float:
    policy, simulator = as_policy(network), simulate([trace], STREAM)
    simulator.step(simulator.streams.startup_rung)
    features = policy.features(simulator.state)
    return min(timeit.repeat(lambda: policy.scores(features), number=100, repeat=5)) / 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="ea3c")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path, default=Path("online-study.png"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        run_study(find_model(options.model), options.seeds, Path(scratch), options.plot)


def run_study(model: Path, seeds: int, scratch: Path, plot: Path) -> None:
    sites = sorted(link_traces("icellspeed", "validation"), key=lambda site: site.mean_mbps)
    users = [make_user(site, model, scratch / str(index)) for index, site in enumerate(sites)]
    merina = [train_merina(scratch / f"merina-{seed}", seed) for seed in range(seeds)]
    off_the_scale = {  # their losses would flatten the plot
        "OTPV, paper's recipe": column(recipe="paper", gate=False),
        "OTP, paper's recipe": column(recipe="paper", mode="otp", gate=False),
    }
    methods = {
        "OTPV, replay recipe": column(),
        "OTP, replay recipe": column(mode="otp"),
        **off_the_scale,
        "All weights fine-tuned": whole_network([model], _ITERATIONS),
        "MERINA": whole_network(merina, 0),
        "MERINA, adapted": whole_network(merina, _ITERATIONS, clip=0.04),
        "OTPV, width 8": column(column_width=8),
        "OTPV, width 96": column(column_width=96),
        "OTPV, depth 2": column(column_depth=2),
        "OTPV, q' = 16": column(stages=16),
        "OTPV, q' = 128": column(stages=128),
    }

    def score(network: ActorCritic, user: User) -> Floats:
        return evaluate(as_policy(network), user.future, STREAM).qoe_mean

    backbone = load_network(model)[0]
    offline = [score(backbone, user) for user in users]
    # Windows overlap, so ten minutes of a site are resampled together, across all seeds.
    stretches = [(u, w // 30) for u, user in enumerate(users) for w in range(len(user.future))]
    weak = np.array([u < len(users) / 2 for u, _ in stretches])
    base, gains = np.concatenate(offline), {}

    def rows() -> Iterator[list[str]]:
        for name, method in methods.items():
            qoe, cpu_s = np.zeros(len(base)), 0.0
            for seed in range(seeds):
                started_s = time.process_time()
                networks = [method(user, seed) for user in users]
                cpu_s += (time.process_time() - started_s) / seeds / len(users)
                qoe += (
                    np.concatenate([score(*pair) for pair in zip(networks, users, strict=True)])
                    / seeds
                )
            leads = [
                (
                    bootstrap_interval((qoe - base)[part], np.array(stretches)[part].tolist()),
                    base[part].mean(),
                )
                for part in (weak, ~weak, weak | ~weak)
            ]
            if name not in off_the_scale:
                gains[name] = leads[-1]
            cost = inference_s(networks[0], sites[0]) / inference_s(backbone, sites[0])
            yield [name, *(as_percent(*lead) for lead in leads), f"{cpu_s:.1f}", f"{cost:.2f}"]

    print(
        f"Offline QoE: {base[weak].mean():.2f} on the weak sites, "
        f"{base[~weak].mean():.2f} on the strong."
    )
    print_table(
        ["Method", "Weak sites", "Strong sites", "All", "Tuning, CPU-s", "Inference, x offline"],
        rows(),
    )
    plot_intervals(gains, "QoE over the offline policy", plot)


if __name__ == "__main__":
    main()
