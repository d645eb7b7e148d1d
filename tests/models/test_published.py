"""The papers' own states, networks and losses, and the studies' intervals."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import randomised

from benchmarks.papers.side_by_side import Arena, Setting
from benchmarks.papers.study import seed_interval
from modem_bridge.sample import GRANT_FIELDS
from modem_bridge.traces import Trace
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.card import NetworkShape
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.networks.stack import StackedActorCritic
from offline_models.networks.storage import as_policy
from offline_models.playback.ladder import Ladder
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Stream
from offline_models.simulation.episodes import simulate
from offline_models.simulation.future_link import build_foresight
from offline_models.training.methods import METHODS
from offline_models.training.papers.a3c import A3cRuns, pensieve_recipe
from offline_models.training.papers.ea3c import ActorCriticLoss, ea3c_recipe
from offline_models.training.papers.otp_runs import OtpRuns
from offline_models.training.papers.qddra import qddra_recipe
from offline_models.training.rollout import collect, to_batch
from offline_models.training.scenarios import EpisodeSampler
from offline_models.training.update import update

LADDER = Ladder([2000, 5000, 9000, 16000])
STREAM = Stream(LADDER, qoe=Qoe("log"))
SHAPES = {
    recipe.__name__: recipe(4).shape for recipe in (ea3c_recipe, pensieve_recipe, qddra_recipe)
}


def played(traces, stream=STREAM, segments=5):
    simulator = simulate(traces, stream)
    for _ in range(segments):
        simulator.step(np.full(len(traces), 2))
    return simulator


def with_radio(rates_mbps):
    link = {"mac_rate_mbps": rates_mbps, "prb": rates_mbps * 7, "mcs": rates_mbps * 2}
    return Trace("radio", "test", np.ones(len(rates_mbps)), rates_mbps, link)


def test_ea3cs_state_is_raw_rows_of_the_past_and_only_the_fields_asked_for():
    now, other_future = (
        played([with_radio(np.repeat([12.0, later], [16, 100]))]).state for later in (12, 90)
    )
    shape = SHAPES["ea3c_recipe"]
    rows = shape.features(now).rows[0]
    assert np.array_equal(rows, shape.features(other_future).rows[0])
    assert not rows[:, :3].any()
    throughput_mbps, buffer_s = now.throughput_history_mbps[0, -1], now.buffer_s[0]
    expected = [throughput_mbps / 8, buffer_s / 15, 9 / 8, 12 / 8, 84 / 70, 24 / 20]
    assert rows[:, -1] + 1 == pytest.approx(expected, rel=1e-5)
    only_prb = shape.model_copy(update={"link_fields": ("prb",)}).features(now).rows[0]
    assert only_prb.any(axis=1).tolist() == [True, True, True, False, True, False]


@pytest.mark.parametrize(
    "shape", [SHAPES["pensieve_recipe"], NetworkShape(fixed_rungs=4, reads_rungs=True)]
)
def test_a_network_with_one_output_per_rung_reads_the_next_sizes(shape):
    policy, scores = as_policy(randomised(Backbone(shape))), []
    for factor in (1, 2):
        sizes_bytes = np.tile(LADDER.bitrates_mbps * 5e5, (48, 1))
        sizes_bytes[5, 3] *= factor
        state = played([stepped_trace((99, 12))], replace(STREAM, sizes_bytes=sizes_bytes)).state
        scores.append(policy.scores(policy.features(state)))
    assert not np.allclose(*scores)


@pytest.mark.parametrize("name", SHAPES)
def test_a_run_of_a_stack_is_the_network_that_is_served_and_tuned(name):
    shape, simulator = SHAPES[name], played([cellular_trace(seed, 90) for seed in range(6)])
    stack, backbone = StackedActorCritic(shape, [3, 4]), Backbone(shape)
    stack.copy_run(1, backbone, reward_per_qoe_unit=2)
    states, features = stack.observe(simulator.state), shape.features(simulator.state)
    batch = to_batch(features, build_foresight(simulator), torch.device("cpu"))
    with torch.no_grad():
        logits = stack.actor(states)[1].numpy()
        assert as_policy(backbone).scores(features)[3:] == pytest.approx(logits, abs=1e-4)
        assert torch.allclose(backbone.value(batch)[3:] * 2, stack.value(states)[1], atol=1e-4)
        tuned = randomised(Progressive(backbone, "otpv", NetworkShape(width=8)))
        expected = tuned.logits(batch).numpy()
    assert as_policy(tuned).scores(features) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "weight", "by_value", "by_target"),
    [
        ("separate", 2, -4, 0),
        ("joint", 2, -4 - np.log(2), 4 + np.log(2)),
        ("printed", 3, -4, 4 + np.log(2)),
    ],
)
def test_each_loss_has_the_gradient_worked_by_hand(kind, weight, by_value, by_target):
    """Two equally likely rungs, a value of 1 and a target of 3."""
    logits = torch.zeros(1, 1, 2, requires_grad=True)
    value, target = (torch.tensor([[x]], requires_grad=True) for x in (1.0, 3.0))
    ActorCriticLoss([kind])(logits, torch.tensor([[0]]), value, target, 0.5).backward()
    assert logits.grad.flatten().tolist() == pytest.approx([-weight / 2, weight / 2])
    assert (value.grad.item(), target.grad.item()) == pytest.approx((by_value, by_target))


def test_entropy_is_a_bonus():
    logits, zero = torch.tensor([[[1.0, 0]]], requires_grad=True), torch.zeros(1, 1)
    ActorCriticLoss(["joint"])(logits, torch.tensor([[0]]), zero, zero, 1).backward()
    assert logits.grad[0, 0, 0] > 0  # so a step evens the two out


def test_merinas_update_pulls_its_latent_towards_the_prior():
    """With no advantage and no entropy bonus, only MERINA's own terms can move the actor."""
    (scenario,), _, recipe = METHODS["merina-published"]([cellular_trace(0, 90)], [], STREAM)
    network, rng = Backbone(recipe.shape), np.random.default_rng(0)
    rollout = collect(network, EpisodeSampler([scenario]).sample(rng, 2), rng, 1, 1)
    rollout = rollout._replace(advantage=torch.zeros_like(rollout.advantage))
    encoder, optimiser = network.actor.encoder, torch.optim.Adam(network.parameters(), 1e-2)

    def distance():
        return encoder.latent.distance_from_prior(encoder.convolution(rollout.batch.rows)).item()

    before = distance()
    update(network, optimiser, rollout, replace(recipe.rule, passes=10), 0, rng)
    assert distance() < before / 2


def test_a_run_learns_the_same_whatever_runs_beside_it():
    def first_run_beside(seed, loss, mbps):
        runs, rng = A3cRuns(ea3c_recipe(4), [0, seed], ["joint", loss]), np.random.default_rng(0)
        short = [replace(STREAM, segments=12)]
        arena = Arena([Setting([stepped_trace((99, rate))], short) for rate in (8, mbps)])
        runs.learn(arena.practice(rng, 8), 0, rng)
        return torch.cat([weights[0].flatten() for weights in runs.network.parameters()])

    assert first_run_beside(1, "joint", 8).equal(first_run_beside(2, "separate", 30))


@pytest.mark.slow
def test_the_printed_tuners_mend_a_backbone_that_stalls_and_leave_it_frozen():
    backbones = StackedActorCritic(SHAPES["ea3c_recipe"], [0, 0])
    backbones.actor.biases[-1].data[..., -1] = 9  # always the top rung
    for weights in (backbones.critic.weights[-1], backbones.critic.biases[-1]):
        weights.data.zero_()
    before = [weights.clone() for weights in backbones.parameters()]
    arena = Arena([Setting([stepped_trace((99, 6))], [STREAM], GRANT_FIELDS)] * 2)
    runs, rng = OtpRuns(backbones, [1, 1], [False, True], ["joint"] * 2), np.random.default_rng(0)
    first_critic = runs.network.critic.weights[-1].clone()
    assert np.max(arena.score(backbones)) < -10
    for _ in range(16):
        runs.learn(arena.practice(rng, 1), 0, rng)
    assert np.min(arena.score(runs.network)) > 0.5  # the lowest rung scores 0, and the next 0.92
    assert all(map(torch.equal, before, backbones.parameters()))
    critic_moved = (runs.network.critic.weights[-1] != first_critic).flatten(1).any(dim=1)
    assert critic_moved.tolist() == [False, True]


@pytest.mark.parametrize(("seed_spread", "site_spread"), [(1, 0.1), (0.1, 1), (1, 1)])
def test_an_interval_covers_the_truth_whether_seeds_or_sites_differ(seed_spread, site_spread):
    rng, sites, covered = np.random.default_rng(0), list(np.arange(8).repeat(5)), []
    for _ in range(300):
        values = rng.normal(0, seed_spread, (5, 1)) + rng.normal(0, site_spread, 8)[sites]
        _, low, high = seed_interval(values, sites)
        covered.append(low < 0 < high)
    assert 0.91 < np.mean(covered) < 0.985
