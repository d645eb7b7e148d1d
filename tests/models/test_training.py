from dataclasses import replace

import pytest

from modem_bridge.traces.synthetic import cellular_trace
from offline_models.card import read_card
from offline_models.evaluation import evaluate
from offline_models.playback.ladder import Ladder
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import RULES, load_policy
from offline_models.training.loop import train
from offline_models.training.methods import METHODS, split_for_validation
from offline_models.training.recipe import Run

STREAM = Stream(Ladder([2000, 5000, 9000, 16000]))
TRACES = [cellular_trace(seed, 300) for seed in range(24)]


def run(out, iterations, players, method="ea3c", report=lambda _: None, **options):
    scenarios, validate, recipe = METHODS[method](*split_for_validation(TRACES), STREAM)
    recipe = replace(
        recipe, players=players, validations=2, rule=replace(recipe.rule, minibatch=256)
    )
    if recipe.sharing:
        recipe = replace(recipe, sharing=replace(recipe.sharing, copies=2, workers=4))
    train(scenarios, validate, recipe, Run(out, iterations=iterations, **options), report)
    return read_card(out).model_id


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "iterations", "players"),
    [
        ("ea3c", 25, 96),
        ("pensieve", 40, 96),
        ("merina", 16, 96),
        ("ababr", 12, 32),
        ("graab", 12, 32),
        ("pensieve-published", 20, 64),
    ],
)
def test_training_overtakes_the_rate_rule(tmp_path, method, iterations, players):
    run(tmp_path, iterations, players, method)
    unseen = [cellular_trace(seed, 300) for seed in range(100, 130)]
    learnt, taught = (
        evaluate(p, unseen, STREAM).qoe_mean for p in (load_policy(tmp_path), RULES["rate"])
    )
    assert learnt.mean() > 1.05 * taught.mean()


@pytest.mark.slow
def test_a_seed_repeats_exactly_even_across_a_resume(tmp_path):
    def interrupt(progress):
        if progress.iteration == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "resumed", 10, 8, report=interrupt)
    run(tmp_path / "resumed", 10, 8, resume=True)
    straight = run(tmp_path / "straight", 10, 8)
    assert read_card(tmp_path / "resumed").model_id == straight
    assert run(tmp_path / "other", 10, 8, seed=1) != straight


def test_validation_traces_are_never_trained_on():
    training, validation = split_for_validation(TRACES)
    assert (len(training), len(validation)) == (20, 4)
    assert not set(training) & set(validation)
    (early,), (late,) = split_for_validation(TRACES[:1])
    assert [*early.rate_mbps, *late.rate_mbps] == [*TRACES[0].rate_mbps]
