import numpy as np
import pytest

from agent.tuning import gate
from agent.tuning.evidence import estimate
from agent.tuning.jobs import BlockScore, ColumnRecord
from agent.tuning.ledger import Ledger

OFFLINE = np.full(12, 10.0)
NOISE = np.tile([0.3, -0.3], 6)


def test_a_clear_gain_passes_and_a_gain_lost_in_noise_does_not():
    assert gate.passes(OFFLINE + 0.5 + NOISE, OFFLINE, OFFLINE, looks=1)
    assert not gate.passes(OFFLINE + 0.5 + 30 * NOISE, OFFLINE, OFFLINE, looks=1)


@pytest.mark.parametrize(("gain", "passes"), [(0.029, False), (0.031, True)])
def test_even_a_certain_gain_must_clear_the_margin(gain, passes):
    assert gate.passes(OFFLINE + gain, OFFLINE, OFFLINE, looks=1) == passes


@pytest.mark.parametrize(("blocks", "passes"), [(2, False), (3, True)])
def test_too_little_history_never_passes(blocks, passes):
    offline = OFFLINE[:blocks]
    assert gate.passes(offline + 1, offline, offline, looks=1) == passes


def test_a_candidate_must_also_beat_the_column_that_serves():
    assert not gate.passes(OFFLINE + 1, OFFLINE, OFFLINE + 1.1, looks=1)


def test_a_candidate_that_won_long_ago_but_loses_now_does_not_pass():
    assert not gate.passes(OFFLINE + np.repeat([5, -0.5], [9, 3]), OFFLINE, OFFLINE, looks=1)


def share_ever_passed(gain, counts_looks=True):
    """Over 40 minutes of looks. `gain` is in units of one block's noise."""
    passed = 0
    for gains in np.random.default_rng(0).normal(gain, size=(300, 40)):
        passed += any(
            gate.passes(
                gains[:blocks], np.zeros(blocks), np.zeros(blocks), look if counts_looks else 1
            )
            for look, blocks in enumerate(range(4, 41, 3), start=1)
        )
    return passed / 300


def test_over_many_looks_it_stops_worse_and_useless_columns_and_passes_better_ones():
    assert share_ever_passed(-0.2) < 0.08
    assert share_ever_passed(0) < 0.2 < share_ever_passed(0, counts_looks=False)
    assert share_ever_passed(0.5) > 0.8


def column(gains, first_unseen_block=0, **by_kind):
    scores = [
        BlockScore(block=block, offline_qoe=10, gain=gain, gain_by_kind=by_kind)
        for block, gain in enumerate(gains)
    ]
    return ColumnRecord(name="c", streams=[], first_unseen_block=first_unseen_block, scores=scores)


@pytest.mark.parametrize(("own_gain", "passes"), [(0.1, True), (-0.1, False)])
def test_a_column_cannot_pass_on_the_merits_of_those_before_it_alone(own_gain, passes):
    assert gate.may_serve(column([1] * 10 + [own_gain] * 2, 10), None, looks=1) == passes


@pytest.mark.parametrize(("own_gain", "passes"), [(0.6, True), (0.4, False)])
def test_a_column_replaces_the_serving_one_only_by_beating_it_on_the_same_blocks(own_gain, passes):
    challenger, serving = column([1] * 10 + [own_gain] * 2, 10), column([0] * 10 + [0.5] * 2)
    assert gate.may_serve(challenger, serving, looks=1) == passes


def test_two_candidates_are_ranked_on_the_blocks_that_they_share():
    lucky_early, better = column([9, 9, 1, 1]), column([0, 0, 2, 2])
    better.scores = better.scores[2:]
    assert gate.best_first([lucky_early, better]) == [better, lucky_early]


def test_a_column_is_trusted_only_with_the_kinds_of_stream_that_it_gained_on():
    assert gate.kinds_gained_on(column([1] * 3, films=2, clips=-0.1).scores) == {"films"}


def test_the_ledgers_running_sums_give_the_interval_of_the_scores_themselves():
    scores, ledger = column([1, 2, 3, 4, 5]).scores, Ledger()
    ledger.add(scores[:2])
    assert ledger.estimate is None
    ledger.add(scores[2:])
    assert ledger.estimate.model_dump() == pytest.approx(estimate(scores).model_dump())
    assert (ledger.estimate.gain, ledger.estimate.margin) == pytest.approx((3, 1.963), abs=0.01)


@pytest.mark.parametrize(
    ("freedom", "tail", "table"), [(2, 0.2, 1.061), (2, 0.05, 2.920), (11, 0.01, 2.718)]
)
def test_the_bound_uses_students_t(freedom, tail, table):
    gains = np.arange(freedom + 1.0)
    error = gains.std(ddof=1) / np.sqrt(len(gains))
    assert (gains.mean() - gate.lower_bound(gains, tail)) / error == pytest.approx(table, rel=0.02)


def test_a_clear_recent_loss_or_a_long_slight_one_rolls_back():
    assert gate.losing_stretch(np.array([2, 2, 2, -1.0, -1.1, -0.9])) == 3
    assert gate.losing_stretch(np.array([2, 2, 2, -3.0, 1.0, 0.5])) is None
    assert gate.losing_stretch(np.tile([1, -1.1], 12)) == 24
    assert gate.losing_stretch(np.tile([1.1, -1], 12)) is None
