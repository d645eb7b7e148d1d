import json
import multiprocessing
import os
import socket
import subprocess
import sys
from dataclasses import replace
from threading import Event, Thread

import numpy as np
import pytest
import torch
from support import LADDER_KBPS, SMALL, Rig, in_process, write_trace
from test_training import STREAM, TRACES, run

from agent.client import messages
from modem_bridge.errors import InputError
from modem_bridge.traces import read_traces
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.card import read_card
from offline_models.evaluation import PLAN, evaluate, mean_ranks
from offline_models.experts.search import EXPERTS
from offline_models.networks.actor_critic import Backbone
from offline_models.playback.ladder import Ladder
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy
from offline_models.simulation.episodes import play_and_score, simulate
from offline_models.training.loop import train
from offline_models.training.methods import METHODS, with_changes
from offline_models.training.papers.ababr import AbabrLearner
from offline_models.training.papers.graab import GraabLearner, WorkerError
from offline_models.training.recipe import Progress, Recipe, Run, Sharing
from offline_models.training.rollout import collect
from offline_models.training.scenarios import EpisodeSampler

LADDER = "--ladder-kbps", "2000,5000,9000,16000"


def played_by(expert, traces, stream, horizon):
    simulator = simulate(traces, stream)
    return play_and_score(simulator, lambda _: EXPERTS[expert](simulator, horizon, 1.0)).qoe_mean


@pytest.mark.slow
def test_with_the_whole_video_in_sight_exhaustive_search_matches_the_plan_and_others_come_close():
    traces = [cellular_trace(seed, 60, fade_every_s=20) for seed in range(4)]
    stream = replace(STREAM, segments=8)
    best = played_by("exhaustive", traces, stream, 7)
    assert best == pytest.approx(evaluate(PLAN, traces, stream).qoe_mean)
    for expert in ("beam", "alternating"):  # both are heuristics, and may miss now and then
        found = played_by(expert, traces, stream, 7)
        assert (found <= best + 1e-9).all() and np.isclose(found, best).sum() >= 3


@pytest.mark.slow
def test_on_a_steady_link_the_integer_program_is_exact():
    traces, stream = (
        [stepped_trace((100, rate)) for rate in (3, 7.5, 12)],
        replace(STREAM, segments=7),
    )
    assert played_by("alternating", traces, stream, 6) == pytest.approx(
        played_by("exhaustive", traces, stream, 6)
    )


def test_ranks_count_from_one_and_ties_share():
    assert mean_ranks(np.array([[3, 1], [2, 1], [1, 5]])).tolist() == [1.75, 2.25, 2]


def test_a_gradient_moves_its_own_copy_fully_and_the_others_less():
    learner = GraabLearner([], Recipe(SMALL, sharing=Sharing(copies=3)))
    before = learner.network.critic.output.bias.item()
    count = sum(weights.numel() for weights in learner.network.parameters())
    learner.share(torch.ones(count), own_copy=1, rate=0.1)
    moved = [before - each.critic.output.bias.item() for each in learner.modules]
    assert moved == pytest.approx([0.05, 0.1, 0.05])


@pytest.mark.parametrize("spread", [0, 0.3, 1])
def test_copies_start_as_far_apart_as_asked(spread):
    learner = GraabLearner([], Recipe(sharing=Sharing(copies=2, start_spread=spread)))
    weights = torch.stack(
        [each.actor.encoder.dense[0].weight.flatten() for each in learner.modules]
    )
    assert torch.corrcoef(weights)[0, 1].item() == pytest.approx((1 - spread**2) ** 0.5, abs=0.03)


def test_gradients_taken_as_they_arrive_do_not_wait_for_a_slow_worker():
    sharing = Sharing(copies=2, workers=2, order="arrival")
    learner, order, fast_is_done = GraabLearner([], Recipe(SMALL, sharing=sharing)), [], Event()

    def work(number, connection):
        connection.recv()
        weights = connection.recv()
        if number == 0:
            fast_is_done.wait(20)
        connection.send(np.zeros_like(weights))
        connection.recv()
        order.append(number)
        fast_is_done.set()
        connection.send(1)

    for number in range(2):
        ours, theirs = multiprocessing.Pipe()
        learner._workers[ours] = number, None
        Thread(target=work, args=(number, theirs), daemon=True).start()
    assert learner.iterate(Progress(), np.random.default_rng(0)) == 2
    assert order == [1, 0]


def test_ababrs_loss_is_the_experts_term_the_adversarys_and_the_bottlenecks():
    scenarios, _, recipe = METHODS["ababr-published"](TRACES, TRACES, STREAM)
    rng = np.random.default_rng(0)

    def loss(*changes):
        torch.manual_seed(0)
        learner = AbabrLearner(scenarios, with_changes(recipe, changes))
        learner.network.actor.output.bias.data[:] = torch.tensor([0.5, 0.25, 0.125, 0.125]).log()
        return learner._actor_loss(states, torch.tensor([[0, 1]] * len(states.rung))).item()

    states = collect(Backbone(recipe.shape), EpisodeSampler(scenarios).sample(rng, 1), rng, 1, 1)
    plain = loss("imitation.bottleneck_weight=0")
    assert plain == pytest.approx(np.log(2) + 0.2 * np.log(4))
    # Each of the 64 latents starts with a log variance near -4, so 1.5 from the prior.
    assert loss() - plain == pytest.approx(1e-4 * 64 * 1.5, rel=0.1)


@pytest.mark.slow
def test_workers_repeat_a_seed(tmp_path):
    first, again = (run(tmp_path / name, 2, 4, "graab") for name in ("first", "again"))
    assert first == again


@pytest.mark.slow
def test_a_dead_worker_ends_the_run_with_an_error_and_a_checkpoint_that_resumes(tmp_path):
    def kill_one(progress):
        if progress.iteration == 1:
            multiprocessing.active_children()[0].kill()

    with pytest.raises(WorkerError, match=r"worker \d ended with status -9"):
        run(tmp_path, 4, 4, "graab", report=kill_one)
    assert not multiprocessing.active_children()
    load_policy(tmp_path)
    seen = []
    run(
        tmp_path,
        3,
        4,
        "graab",
        report=lambda progress: seen.append(progress.iteration),
        resume=True,
    )
    assert seen == [2, 3]


def test_a_recipe_is_changed_by_name_and_a_wrong_change_is_refused():
    recipe = METHODS["ababr"](TRACES, TRACES, STREAM)[2]
    plain = with_changes(recipe, ["shape.bottleneck=0", "imitation.adversary_weight=0"])
    assert (plain.shape.bottleneck, plain.imitation.adversary_weight) == (0, 0)
    assert with_changes(recipe, []) == recipe
    for change in ("sharing.copies=1", "players=0", "imitation.expert=oracle"):
        with pytest.raises(InputError, match=change.partition("=")[0]):
            with_changes(recipe, [change])


@pytest.fixture
def traces(tmp_path):
    (tmp_path / "traces").mkdir()
    for index, trace in enumerate(TRACES):
        write_trace(tmp_path / f"traces/{index:02}", trace)
    return tmp_path / "traces"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ababr", "graab-published", "ea3c-published", "qddra"])
def test_the_daemon_serves_and_tunes_a_model_of_any_method(tmp_path, method):
    stream = Stream(Ladder(LADDER_KBPS.values()), segments=10)
    scenarios, validate, recipe = METHODS[method](TRACES[:2], TRACES[2:3], stream)
    changes = ["players=2", *["sharing.workers=1"] * bool(recipe.sharing)]
    train(scenarios, validate, with_changes(recipe, changes), Run(tmp_path / "m", iterations=1))
    tuning = {"tuning__mode": "otpv", "tuning__gate": False, "tuning__switch_stage": 20}
    tuning |= {"tuning__cpu_budget": 1, "model": str(tmp_path / "m")}
    with Rig(tmp_path / "state", in_process, **tuning) as rig:
        policies = [reply.policy for reply in rig.watch(20)]
    assert (policies[1], policies[-1]) == (messages.POLICY_KIND_OFFLINE, messages.POLICY_KIND_TUNED)


def test_a_published_trainer_refuses_a_network_that_it_cannot_train(tmp_path):
    scenarios, validate, recipe = METHODS["qddra"](TRACES, TRACES, STREAM)
    with pytest.raises(InputError, match="fixed_rungs=4"):
        train(scenarios, validate, with_changes(recipe, ["shape.fixed_rungs=5"]), Run(tmp_path))


def test_ranks_read_separate_shares_that_cover_the_traces(traces):
    first, second = ({t.name for t in read_traces([traces], share=(rank, 2))} for rank in (0, 1))
    assert (len(first), len(first | second)) == (12, 24)


@pytest.mark.slow
def test_two_ranks_learn_as_one_process_does_and_resume(traces, tmp_path):
    def launch(out, ranks, iterations, *more):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        launcher = [
            "torch.distributed.run",
            "--nproc-per-node",
            ranks,
            "--master-addr",
            "127.0.0.1",
        ]
        command = [sys.executable, "-m", *launcher, "--master-port", port, "-m", "agent.cli.main"]
        command += [
            "train",
            "ea3c",
            traces,
            "--out",
            out,
            *LADDER,
            "--iterations",
            iterations,
            *more,
        ]
        command += ["--json", "--set=players=96", "--set=rule.minibatch=256", "--set=validations=2"]
        loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
        done = subprocess.run(
            list(map(str, command)),
            capture_output=True,
            text=True,
            timeout=400,
            env=os.environ | loopback,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    alone = launch(tmp_path / "one", 1, 20)
    launch(tmp_path / "two", 2, 10)
    together = launch(tmp_path / "two", 2, 20, "--resume")
    assert together["samples"] == alone["samples"]
    assert read_card(tmp_path / "two").training["iterations"] > 10
    unseen = [cellular_trace(seed, 300) for seed in range(100, 130)]
    one, two, rate = (
        evaluate(load_policy(name), unseen, STREAM, ()).qoe_mean.mean()
        for name in (tmp_path / "one", tmp_path / "two", "rate")
    )
    assert two == pytest.approx(one, rel=0.05) and two > rate
