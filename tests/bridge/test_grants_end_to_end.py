"""A simulated modem on a pseudo-terminal, `linkwise serve` and a player, in real time."""

import pytest

from benchmarks.grants import Reached, fetch, watching


@pytest.mark.slow
def test_grants_reach_the_check_and_the_decision_of_a_download_of_86_ms():
    """A busy machine can hold up any one download. `benchmarks.grants` measures the share."""
    with watching("LTE") as (playback, modem):
        attempts = (fetch(playback, modem, "top", rate_mbps=200) for _ in range(40))
        assert Reached(check=True, decision=True) in attempts
