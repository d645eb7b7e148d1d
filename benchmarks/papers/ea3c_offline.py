"""The eA3C paper's offline study. Every method and seed is one run of a stack."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from benchmarks.papers import ea3c_data as data
from benchmarks.papers.side_by_side import Arena, Setting, train_stack
from benchmarks.papers.study import Arrays, Study, lead, plot_curves, with_seed_range
from benchmarks.report import print_table
from modem_bridge.sample import GRANT_FIELDS
from modem_bridge.traces.trace import Floats, Trace
from offline_models.evaluation import evaluate
from offline_models.policies.catalog import RULES
from offline_models.training.papers.a3c import A3cRuns
from offline_models.training.papers.ea3c import ea3c_recipe
from offline_models.training.recipe import LossKind

RECIPE = ea3c_recipe(len(data.STREAM.ladder))
_OWN_SITE_SEEDS = 2
_EPOCHS, _EPOCH_SAMPLES, _CHECKS = 20, 19_200, 20
_VIDEO_SAMPLES = RECIPE.players * (data.STREAM.segments - 1)


@dataclass(frozen=True)
class Method:
    loss: LossKind = "joint"
    link_fields: tuple[str, ...] = GRANT_FIELDS
    early_periods: int = 0
    traces: Callable[[data.SitePart], list[Trace]] = data.all_sites
    rate_factor: float = 1

    def setting(self, part: data.SitePart) -> Setting:
        traces = data.with_radio_early(self.traces(part), self.early_periods)
        return Setting(traces, [data.STREAM], self.link_fields)


ON_SITES = {
    "Pensieve": Method("separate", ()),
    "Pensieve-3": Method("separate"),
    "Pensieve, 10x the learning rate": Method("separate", (), rate_factor=10),
    "eA3C-0": Method(link_fields=()),
    "eA3C-MAC": Method(link_fields=("mac_rate_mbps",)),
    "eA3C-PRB": Method(link_fields=("prb",)),
    "eA3C-MCS": Method(link_fields=("mcs",)),
    "eA3C-2": Method(link_fields=("prb", "mcs")),
    "eA3C-3": Method(),
    "eA3C-3, 10x the learning rate": Method(rate_factor=10),
    "eA3C-3, loss 15 to the letter": Method("printed"),
    "Pensieve-3, radio as stored": Method("separate", early_periods=1),
    "eA3C-3, radio as stored": Method(early_periods=1),
    "eA3C-3, radio a segment early": Method(early_periods=4),
}
IN_THE_CELL = {
    "Cell: Pensieve": Method("separate", (), traces=data.cell_part),
    "Cell: eA3C-0": Method(link_fields=(), traces=data.cell_part),
    "Cell: eA3C-3": Method(traces=data.cell_part),
    "Cell: eA3C-3, radio 240 ms early": Method(early_periods=1, traces=data.cell_part),
}
# At the paper's rate, a short run does not learn to use even a whole segment's look-ahead.
FASTER = {
    "eA3C-0, 10x the learning rate": Method(link_fields=(), rate_factor=10),
    "eA3C-3, 10x, radio as stored": Method(early_periods=1, rate_factor=10),
    "eA3C-3, 10x, radio a segment early": Method(early_periods=4, rate_factor=10),
}
_ALSO_RIVALS = "eA3C-3", "eA3C-3, 10x the learning rate", "MPC", "RobustMPC"
_Planned = list[tuple[str, Method, int]]  # with a name and a seed


def _train(study: Study, stack: str, planned: _Planned) -> Arrays:
    """By method: its test QoE, its validation curve and its runs' places in the stack."""
    names, methods, seeds = zip(*planned, strict=True)
    runs = A3cRuns(RECIPE, seeds, [method.loss for method in methods])
    _scale_steps(runs, torch.tensor([float(method.rate_factor) for method in methods]))
    training, validation, test = (
        Arena([method.setting(part) for method in methods])
        for part in ("train", "validation", "test")
    )
    best = copy.deepcopy(runs.network).requires_grad_(False)
    best_qoe = torch.nn.ParameterList([torch.full((len(names),), -torch.inf)]).requires_grad_(False)

    @torch.no_grad()
    def check() -> list[list[float]]:
        qoe = torch.tensor([float(each.mean()) for each in validation.score(runs.network)])
        better = qoe > best_qoe[0]
        best_qoe[0][better] = qoe[better]
        for kept, latest in zip(best.parameters(), runs.network.parameters(), strict=True):
            kept[better] = latest[better]
        return [qoe.tolist()]

    videos = study.scaled(_EPOCHS * _EPOCH_SAMPLES // _VIDEO_SAMPLES)
    practice = partial(training.practice, players=RECIPE.players)
    checkpoint = study.folder / f"{stack}.safetensors"
    found = train_stack(runs, practice, videos, check, _CHECKS, checkpoint, [best, best_qoe])
    curves, scores = np.array(found)[:, 0].T, test.score(best)
    results = {f"weights/{name}": tensor.numpy() for name, tensor in best.state_dict().items()}
    for name in dict.fromkeys(names):
        places = np.flatnonzero(np.array(names) == name)
        results[f"qoe/{name}"] = np.array([scores[place] for place in places])
        results[f"curve/{name}"], results[f"places/{name}"] = curves[places], places
    return results | {"samples": np.array(videos * _VIDEO_SAMPLES)}


def _scale_steps(runs: A3cRuns, factors: torch.Tensor) -> None:
    """Gives some runs a higher learning rate, by stretching the optimiser's steps."""
    places, weights = (factors != 1).nonzero()[:, 0], list(runs.network.parameters())
    stretches = [factors[places].view(-1, *[1] * (each.dim() - 1)) for each in weights]
    before: list[torch.Tensor] = []

    def note(*_: object) -> None:
        before[:] = [each.data.index_select(0, places) for each in weights]

    def stretch(*_: object) -> None:
        for each, old, factor in zip(weights, before, stretches, strict=True):
            each.data.index_copy_(0, places, old.lerp_(each.data.index_select(0, places), factor))

    runs.optimiser.register_step_pre_hook(note)
    runs.optimiser.register_step_post_hook(stretch)


def trained(study: Study) -> Arrays:
    planned = [(n, m, s) for n, m in (ON_SITES | IN_THE_CELL).items() for s in study.seeds]
    planned += [
        (f"own site {number}", Method(traces=partial(data.site_part, site)), seed)
        for number, site in enumerate(data.users())
        for seed in range(_OWN_SITE_SEEDS)
    ]
    return study.once("offline", partial(_train, study, "offline", planned))


def rule_scores(study: Study, name: str, traces: list[Trace]) -> dict[str, Floats]:
    rules = {"MPC": RULES["mpc"], "RobustMPC": RULES["robust-mpc"]}
    scores = study.once(
        f"rules on {name}",
        lambda: {
            n: evaluate(rule, traces, data.STREAM).qoe_mean[None] for n, rule in rules.items()
        },
    )
    return {rule: scores[rule] for rule in rules}


def _print(title: str, qoe: dict[str, Floats], traces: list[Trace], rivals: list[str]) -> None:
    groups = [data.group_of(trace) for trace in traces]

    def rows() -> Iterator[list[str]]:
        for name, own in qoe.items():
            leads = [lead(own, qoe[rival], groups) * (name != rival) for rival in rivals]
            yield [name, with_seed_range(own, 3), *leads]

    heading = f"{title}: {len(traces)} videos in {len(set(groups))} groups"
    print_table([heading, "QoE (range of seeds)", *(f"Over {rival}" for rival in rivals)], rows())


def report(study: Study) -> None:
    results, faster = trained(study), {} if "faster" in study.skipped else FASTER
    if planned := [(name, method, seed) for name, method in faster.items() for seed in study.seeds]:
        results = study.once("faster", partial(_train, study, "faster", planned)) | results
    print(f"Offline: {results['samples']:,} samples a run, {results['total_cpu_s']:.0f} CPU-s.")
    for title, methods, rivals in (
        ("iCellSpeed", ON_SITES | faster, [*list(ON_SITES)[:4], *_ALSO_RIVALS]),
        ("Synthetic", IN_THE_CELL, [*list(IN_THE_CELL)[:3], "MPC"]),
    ):
        test = next(iter(methods.values())).traces("test")
        qoe = {name: results[f"qoe/{name}"] for name in methods}
        _print(title, qoe | rule_scores(study, title, test), test, rivals)
    samples = np.linspace(0, results["samples"], _CHECKS + 1)[1:]
    shown = [*list(ON_SITES)[:4], "eA3C-3"]
    curves = {name: (samples, results[f"curve/{name}"]) for name in shown}
    title = "Offline training on iCellSpeed: mean and range of seeds"
    plot_curves(title, {"Validation QoE": curves}, "samples", study.folder / "ea3c-offline.png")
