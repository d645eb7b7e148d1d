import numpy as np
import pytest

from agent.tuning import gate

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


def test_asking_again_and_again_does_not_wear_the_gate_down():
    """For a column that loses a fifth of the noise in each block."""

    def share_ever_passed(counts_looks):
        rng, passed = np.random.default_rng(0), 0
        for gains in rng.normal(-0.2, size=(1000, 40)):
            passed += any(
                gate.passes(
                    gains[:blocks], np.zeros(blocks), np.zeros(blocks), look if counts_looks else 1
                )
                for look, blocks in enumerate((3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 31, 40), start=1)
            )
        return passed / 1000

    assert share_ever_passed(counts_looks=True) < 0.4 < 0.5 < share_ever_passed(counts_looks=False)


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
