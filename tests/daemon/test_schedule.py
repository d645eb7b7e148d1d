import pytest

from agent.settings import TuningSettings
from agent.tuning import schedule
from agent.tuning.blocks import just_before
from agent.tuning.history import History
from agent.tuning.jobs import ColumnRecord, Job, Result
from agent.tuning.judging import gap_to_plan
from agent.tuning.profile import Profile
from agent.tuning.stream_kinds import StreamKind
from modem_bridge.traces.synthetic import stepped_trace
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy

SETTINGS = TuningSettings()


def iterations_in_an_hour(gap_share):
    """The real schedule, with rounds that take no time."""
    profile, total = Profile(stage=99), 0
    for profile.history_s in range(30, 3600, 10):
        while (iterations := schedule.iterations_due(profile, SETTINGS)) is not None:
            end_s = schedule.round_end_s(profile, SETTINGS, iterations)
            job = Job.model_construct(iterations=iterations, history_to_s=end_s)
            column = ColumnRecord(name="c", streams=[], first_unseen_block=end_s // 60 + 1)
            profile.take_result(
                job, Result(trained=column) if iterations else Result(gap_share=gap_share)
            )
            total += iterations
    return total


def test_training_follows_the_gap_to_plan_and_stops_where_that_is_small():
    none, some, full = map(iterations_in_an_hour, (0.02, 0.08, 0.5))
    assert none <= 4  # the first round, before any gap is known
    assert 20 < some < full / 2


def test_a_history_that_is_already_there_is_trained_on_at_once_with_its_newest_third_kept_back():
    profile = Profile(stage=450, history_s=1810)
    assert (iterations := schedule.iterations_due(profile, SETTINGS)) > 4
    assert schedule.round_end_s(profile, SETTINGS, iterations) == just_before(20)


@pytest.mark.parametrize(
    ("steps", "lowest", "highest"), [([(240, 50)], 0, 0.03), ([(45, 5), (15, 0.3)] * 4, 0.1, 1)]
)
def test_the_gap_is_small_on_a_fast_link_and_wide_on_one_that_fades(steps, lowest, highest):
    kinds = [StreamKind(None, None)]
    history = History({0: stepped_trace(*steps)}, [], [Stream(buffer_target_s=12)], (), kinds)
    assert lowest <= gap_to_plan(history, [0], load_policy("ea3c")) <= highest
