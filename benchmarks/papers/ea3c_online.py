"""The eA3C paper's online study: OTP and OTPV tune the offline study's eA3C-3 for one user each."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.papers import ea3c_data as data
from benchmarks.papers import ea3c_offline as offline
from benchmarks.papers.learned import train_seeds
from benchmarks.papers.side_by_side import Arena, Setting, train_stack
from benchmarks.papers.study import Arrays, Study, plot_curves, seed_interval, with_seed_range
from benchmarks.report import as_difference, print_table
from modem_bridge.sample import GRANT_FIELDS
from modem_bridge.traces.trace import Floats, Trace
from offline_models.evaluation import evaluate
from offline_models.networks.stack import StackedActorCritic
from offline_models.training.methods import METHODS
from offline_models.training.papers.otp_runs import OtpRuns
from offline_models.training.recipe import LossKind

_STEPS, CHECKS = 64_000, 16
_MERINA_ITERATIONS = 20


class _Tuner(NamedTuple):
    tunes_critic: bool
    loss: LossKind = "joint"
    most_seeds: int | None = None


class _Stack(NamedTuple):
    """Tuners that learn side by side, at this share of the paper's learning rate."""

    rate_share: float
    tuners: dict[str, _Tuner]


_STACKS = {
    "online": _Stack(
        1,
        {
            "OTP": _Tuner(False),
            "OTPV": _Tuner(True),
            "OTP, loss 19 to the letter": _Tuner(False, "printed", 2),
            "OTPV, loss 21 to the letter": _Tuner(True, "printed", 2),
        },
    ),
    # At the paper's rate, our columns collapse.
    "slower": _Stack(
        0.1,
        {
            "OTP, a tenth of the rate": _Tuner(False, most_seeds=3),
            "OTPV, a tenth of the rate": _Tuner(True, most_seeds=3),
        },
    ),
}
_TUNERS = {name: tuner for stack in _STACKS.values() for name, tuner in stack.tuners.items()}


def _tune(study: Study, stack: str, checks: int) -> Arrays:
    """By tuner and user, test QoE as [seed, check, video]. No checkpoint is chosen by it.

    Under `learnt/` is the last check's gain over the backbone on the stretch that it learnt from,
    as [seed]. That is how the paper scores tuning.
    """
    trained, users = offline.trained(study), data.users()
    planned = [
        (name, user, seed)
        for (name, tuner), user in product(_STACKS[stack].tuners.items(), range(len(users)))
        for seed in study.seeds[: tuner.most_seeds]
    ]
    names, numbers, seeds = zip(*planned, strict=True)
    backbones, places = StackedActorCritic(offline.RECIPE.shape, seeds), trained["places/eA3C-3"]
    for name, weights in backbones.state_dict().items():
        weights.copy_(torch.from_numpy(trained[f"weights/{name}"][places[list(seeds)]]))
    tunes_critic, losses, _ = zip(*(_TUNERS[name] for name in names), strict=True)
    runs = OtpRuns(backbones, [len(study.seeds) + seed for seed in seeds], tunes_critic, losses)
    runs.optimiser.param_groups[0]["lr"] *= _STACKS[stack].rate_share
    online, test = (
        Arena(
            [Setting(data.site_part(users[n], part), [data.STREAM], GRANT_FIELDS) for n in numbers]
        )
        for part in ("online", "test")
    )
    found = train_stack(
        runs,
        partial(online.practice, players=1),
        study.scaled(_STEPS) // (data.STREAM.segments - 1) + 1,
        lambda: [qoe.tolist() for qoe in test.score(runs.network)],
        CHECKS,
        study.folder / f"{stack}.safetensors",
        stop_after=checks,
    )
    tuned, untuned = online.score(runs.network), online.score(backbones)
    results: dict[str, list[object]] = {}
    for place, (name, user, _) in enumerate(planned):
        results.setdefault(f"{name}/{user}", []).append([check[place] for check in found])
        gain = (tuned[place] - untuned[place]).mean()
        results.setdefault(f"learnt/{name}/{user}", []).append(gain)
    return {key: np.array(qoe) for key, qoe in results.items()}


def _merina(study: Study, test: list[Trace]) -> Floats:
    """Trained offline only, as in the paper."""
    plan = METHODS["merina-published"]
    (scenario,), validate, recipe = plan(
        data.all_sites("train"), data.all_sites("validation"), data.STREAM
    )
    recipe = replace(recipe, players=64, rule=replace(recipe.rule, minibatch=256))
    iterations = study.scaled(_MERINA_ITERATIONS)
    policies, _ = train_seeds(study, "MERINA", scenario, validate, recipe, iterations)
    return np.array([evaluate(policy, test, data.STREAM).qoe_mean for policy in policies])


def _print(title: str, qoe: dict[str, Floats], sites: list[str]) -> None:
    rivals = ("eA3C-3", "MERINA", "OTP", "OTP, a tenth of the rate")

    def less(name: str, rival: str) -> str:
        """A difference, since a weak user's QoE is too near zero for a share."""
        # A rule has one row, which is set against every seed.
        seeds = min((len(qoe[n]) for n in (name, rival) if len(qoe[n]) > 1), default=1)
        difference = qoe[name][:seeds] - qoe[rival][:seeds]
        return as_difference(seed_interval(difference, sites), 2) * (name != rival)

    def rows() -> Iterator[list[str]]:
        for name, own in qoe.items():
            yield [name, with_seed_range(own, 2), *(less(name, rival) for rival in rivals)]

    print_table([title, "QoE (range of seeds)", *(f"Less {rival}" for rival in rivals)], rows())


def report(study: Study, checks: int) -> None:
    trained = offline.trained(study)
    tuned: Arrays = {}
    for stack in _STACKS:
        tuned |= study.once(f"{stack} {checks}", partial(_tune, study, stack, checks))
    steps = np.arange(1, checks + 1) * study.scaled(_STEPS) / CHECKS
    print(f"\nOnline: {steps[-1]:,.0f} steps a run.")
    users, test = data.users(), data.all_sites("test")
    sites = np.array([data.group_of(trace) for trace in test])
    everywhere = {name: trained[f"qoe/{name}"] for name in ("eA3C-3", "Pensieve")}
    everywhere |= {"MERINA": _merina(study, test)} | offline.rule_scores(study, "iCellSpeed", test)
    panels, every = {}, len(users)
    weak = data.USERS_PER_GROUP
    for title, group in {
        "Weak": range(weak),
        "Strong": range(weak, every),
        "All": range(every),
    }.items():
        videos = np.concatenate([np.flatnonzero(sites == users[n].name) for n in group])
        curves = {name: np.dstack([tuned[f"{name}/{n}"] for n in group]) for name in _TUNERS}
        qoe = {name: scores[:, videos] for name, scores in everywhere.items()}
        qoe["eA3C-3-1set"] = np.hstack([trained[f"qoe/own site {n}"] for n in group])
        qoe |= {name: curve[:, -1] for name, curve in curves.items()}
        described = ", ".join(f"{users[n].name} at {users[n].mean_mbps:.0f}" for n in group)
        _print(f"{title} users ({described} Mbit/s)", qoe, list(sites[videos]))
        for name in _TUNERS:
            gains = np.column_stack([tuned[f"learnt/{name}/{n}"] for n in group])
            gain = as_difference(seed_interval(gains), 2)
            print(f"{name}, less eA3C-3 on the stretch that it learnt from: {gain}")
        if title != "All":
            flat = qoe["eA3C-3"].mean(axis=1, keepdims=True).repeat(checks, axis=1)
            lines = {"offline": flat} | {
                name: curves[name].mean(axis=2) for name in _TUNERS if _TUNERS[name].loss == "joint"
            }
            panels[f"{title} users"] = {name: (steps, line) for name, line in lines.items()}
    title = "Test QoE while tuning: mean and range of seeds"
    plot_curves(title, panels, "steps", study.folder / "ea3c-online.png")
