from collections import Counter
from dataclasses import replace

from agent.tuning.history import History
from agent.tuning.rescue_search import improve_rule
from agent.tuning.stream_kinds import StreamKind
from modem_bridge.traces.synthetic import stepped_trace
from offline_models.playback.ladder import Ladder
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy

STREAM = Stream(Ladder([1000, 2500, 5000, 8000, 16000]), buffer_target_s=12, rescue=True)


def improved(trace, turn, **settings):
    policy = load_policy("ea3c")
    policy.rescue_rule = replace(policy.rescue_rule, **settings)
    history = History({0: trace}, [], [STREAM], (), [StreamKind(None, Counter(any=1))])
    return improve_rule(history, policy, turn)


def test_a_rule_that_never_gives_up_on_a_link_that_fades_is_made_more_eager():
    fading = stepped_trace(*[(40, 22), (14, 2.5)] * 5)
    assert improved(fading, turn=1, least_gain=1000).least_gain == 3


def test_where_no_download_is_ever_given_up_the_rule_stays():
    assert improved(stepped_trace((300, 99)), turn=0, margin_s=1.5).margin_s == 1.5
