import json
import multiprocessing
import os
import socket
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import SMALL, linkwise, linkwise_json, write_trace
from test_training import STREAM, TRACES, run

from modem_bridge.errors import InputError
from modem_bridge.traces import read_traces
from modem_bridge.traces.synthetic import cellular_trace, stepped_trace
from offline_models.card import read_card
from offline_models.evaluation import PLAN, evaluate, mean_ranks
from offline_models.experts.search import EXPERTS
from offline_models.policies.catalog import load_policy
from offline_models.simulation.episodes import play_and_score, simulate
from offline_models.training.methods import METHODS, with_changes
from offline_models.training.papers.graab import GraabLearner, WorkerError
from offline_models.training.recipe import Recipe, Sharing

LADDER = "--ladder-kbps", "2000,5000,9000,16000"


def played_by(expert, traces, stream, horizon):
    simulator = simulate(traces, stream)
    return play_and_score(simulator, lambda _: EXPERTS[expert](simulator, horizon, 1.0)).qoe_mean


def test_with_the_whole_video_in_sight_exhaustive_search_matches_the_plan_and_others_come_close():
    traces = [cellular_trace(seed, 60, fade_every_s=20) for seed in range(4)]
    stream = replace(STREAM, segments=8)
    best = played_by("exhaustive", traces, stream, 7)
    assert best == pytest.approx(evaluate(PLAN, traces, stream).qoe_mean)
    for expert in ("beam", "alternating"):  # both are heuristics, and may miss now and then
        found = played_by(expert, traces, stream, 7)
        assert (found <= best + 1e-9).all() and np.isclose(found, best).sum() >= 3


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


def test_workers_repeat_a_seed(tmp_path):
    first, again = (run(tmp_path / name, 2, 4, "graab") for name in ("first", "again"))
    assert first == again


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


@pytest.mark.parametrize("method", ["ababr", "graab"])
def test_the_daemon_serves_and_tunes_a_model_of_any_method(traces, tmp_path, method):
    linkwise(
        "train",
        method,
        traces,
        "--out",
        tmp_path / "m",
        *LADDER,
        "--iterations",
        1,
        "--set",
        "players=4",
    )
    flags = "--model", tmp_path / "m", "--switch-stage", 30
    report = linkwise_json("replay", traces / "00", *LADDER, *flags)
    assert (report["switch_stage"], report["tuner_failures"]) == (30, 0)


def test_ranks_read_separate_shares_that_cover_the_traces(traces):
    first, second = ({t.name for t in read_traces([traces], share=(rank, 2))} for rank in (0, 1))
    assert (len(first), len(first | second)) == (12, 24)


def test_two_ranks_learn_as_one_process_does_and_resume(traces, tmp_path):
    def train(out, ranks, iterations, *more):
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

    alone = train(tmp_path / "one", 1, 20)
    train(tmp_path / "two", 2, 10)
    together = train(tmp_path / "two", 2, 20, "--resume")
    assert together["samples"] == alone["samples"]
    assert read_card(tmp_path / "two").training["iterations"] > 10
    unseen = [cellular_trace(seed, 300) for seed in range(100, 130)]
    one, two, rate = (
        evaluate(load_policy(name), unseen, STREAM, ()).qoe_mean.mean()
        for name in (tmp_path / "one", tmp_path / "two", "rate")
    )
    assert two == pytest.approx(one, rel=0.05) and two > rate
