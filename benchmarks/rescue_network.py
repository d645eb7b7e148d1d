"""Whether a network judges keep-or-switch better than the rule does.

A small network adds to the rule's scores, and learns by policy gradient from the model's own
critic. It reads the link fields too. It is trained on training traces and scored on validation
users. It does not serve: see docs/rescue.md.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.datasets import LINK_SETS, link_traces
from benchmarks.report import as_difference, model_parser, print_table
from benchmarks.rescue import WATCHED
from modem_bridge.traces.trace import Floats
from offline_models.card import find_model
from offline_models.evaluation import evaluate
from offline_models.intervals import bootstrap_interval
from offline_models.networks.storage import as_policy, load_network
from offline_models.playback.link_summary import LINK_FIELDS, RADIO_DURING, RADIO_LATEST
from offline_models.playback.stream import Ints
from offline_models.rescue.progress import Progress, queued_mbit
from offline_models.rescue.rule import DEFAULT_RULE
from offline_models.simulation.simulator import Simulator
from offline_models.training.rollout import collect
from offline_models.training.scenarios import EpisodeSampler, Scenario, with_buffers

_INPUTS, _WIDTH, _PLAYERS, _MINIBATCHES = 19, 32, 512, 4
_STARTS = {"icellspeed": 512, "wheels-dl": 64, "ucc-4g": 64}


def _options(progress: Progress) -> tuple[Tensor, Tensor]:
    """Inputs as [row, rung, input], and the rule's logits."""
    segment, rows = progress.segment, np.arange(len(progress.rung))
    scores, finish_s = DEFAULT_RULE.scores(progress), DEFAULT_RULE.finish_s(progress)
    lead = np.arcsinh(scores - scores[rows, progress.rung, None])
    rate_mbps, buffer_s = DEFAULT_RULE.rate_mbps(progress), progress.buffer_s + 0.5
    during, latest = progress.link[:, RADIO_DURING], progress.link[:, RADIO_LATEST]
    steps_down = progress.rung[:, None] - np.arange(scores.shape[1])
    per_rung = (
        steps_down == 0,
        steps_down / 2,
        lead / 2,
        np.log(finish_s / buffer_s[:, None] + 1e-2),
        np.log(segment.sizes_mbit / (rate_mbps * segment.length_s)[:, None]),
        (segment.worth - segment.worth[rows, progress.rung, None]) / segment.qoe_unit[:, None] * 3,
    )
    shared = (
        *np.log(progress.recent_mbps.T / segment.expected_mbps + 0.02),
        np.log(progress.mean_mbps / segment.expected_mbps + 0.02),
        np.log(buffer_s / 8),
        np.log(progress.elapsed_s / segment.length_s),
        progress.received_mbit / progress.size_mbit * 2 - 1,
        np.log1p(queued_mbit(progress) / rate_mbps),
        np.log(segment.sizes_mbit[:, 0] / segment.expected_mbps / segment.length_s) + 2,
        np.log(latest[:, 1] / (during[:, 1] + 1e-9) + 0.05),
        *((latest - during)[:, 2:].T / 5),
    )
    columns = np.broadcast_arrays(*per_rung, *(values[:, None] for values in shared))
    inputs = np.nan_to_num(np.stack(columns, axis=-1)).clip(-5, 5)
    return torch.tensor(inputs).float(), torch.tensor(np.maximum(lead * 4, -1e9)).float()


class NetworkJudge:
    check_every_s = DEFAULT_RULE.check_every_s
    first_check_s = DEFAULT_RULE.first_check_s

    def __init__(self) -> None:
        last = nn.Linear(_WIDTH, 1, bias=False)
        nn.init.zeros_(last.weight)
        self.network = nn.Sequential(nn.Linear(_INPUTS, _WIDTH), nn.ReLU(), last)
        self.exploring: tuple[np.random.Generator, Simulator] | None = None
        self.choices: list[tuple[Tensor, ...]] = []

    def logits(self, inputs: Tensor, rule_logits: Tensor) -> Tensor:
        return rule_logits + 4 * self.network(inputs)[..., 0]

    @torch.no_grad()
    def choose(self, progress: Progress) -> Ints:
        inputs, rule_logits = _options(progress)
        logits = self.logits(inputs, rule_logits).numpy()
        if not self.exploring:
            return logits.argmax(axis=1)
        rng, simulator = self.exploring
        rung = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        # A player's checks after the one that gives up never take place.
        before = np.cumsum(gives_up := rung != progress.rung) - gives_up
        made = before == before[np.searchsorted(progress.player, progress.player)]
        decision = (simulator.next_segment - 1) * _PLAYERS + progress.player
        chosen = inputs, rule_logits, torch.from_numpy(rung), torch.from_numpy(decision)
        self.choices.append(tuple(part[made] for part in chosen))
        return rung


def main() -> None:
    parser = model_parser(__doc__)
    parser.add_argument("--iterations", type=int, default=150)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    backbone, _ = load_network(find_model(options.model))
    judge, rng = NetworkJudge(), np.random.default_rng(0)
    optimiser = torch.optim.Adam(judge.network.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.iterations)
    streams = with_buffers(replace(WATCHED), (12, 18, 18, 30))
    sampler = EpisodeSampler(
        [
            Scenario(link_traces(name, "train"), streams, weight, link_share=0.9, rate_jitter=0.5)
            for name, weight in zip(LINK_SETS, (4, 1, 4), strict=True)
        ]
    )
    for _ in range(options.iterations):
        simulator = sampler.sample(rng, _PLAYERS)
        assert isinstance(simulator, Simulator)
        simulator.judge, judge.exploring, judge.choices = judge, (rng, simulator), []
        advantage = collect(backbone, simulator, rng, 0.98, 0.8).advantage.clamp(-15, 15)
        inputs, rule_logits, rung, decision = map(torch.cat, zip(*judge.choices, strict=True))
        for part in torch.randperm(len(rung)).tensor_split(_MINIBATCHES):
            logits = judge.logits(inputs[part], rule_logits[part])
            surprise = nn.functional.cross_entropy(logits, rung[part], reduction="none")
            optimiser.zero_grad()
            (surprise * advantage[decision[part]]).mean().backward()  # type: ignore[no-untyped-call]
            optimiser.step()
        schedule.step()
    judge.exploring = None

    def row(name: str, starts: int) -> list[str]:
        policy, traces = as_policy(backbone), link_traces(name, "validation")
        rule, network = (
            evaluate(policy, traces, WATCHED, LINK_FIELDS, starts=starts, judge=each)
            for each in (DEFAULT_RULE, judge)
        )
        gain: Floats = (network.qoe_mean - rule.qoe_mean).reshape(-1, starts).mean(axis=1)
        stalls = f"{rule.stall_s.mean():.2f}, {network.stall_s.mean():.2f}"
        return [
            name,
            f"{rule.qoe_mean.mean():.2f}",
            as_difference(bootstrap_interval(gain), 2),
            stalls,
        ]

    header = ["Validation set", "QoE with the rule", "The network's gain", "Stall s: rule, network"]
    print_table(header, (row(*each) for each in _STARTS.items()))


if __name__ == "__main__":
    main()
