"""The methods of `linkwise live train`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from modem_bridge.traces import Trace
from offline_models.card import NetworkShape
from offline_models.live.evaluation import evaluate_live
from offline_models.live.state import FRAME_HISTORY
from offline_models.live.stream import LEVEL_COUNT, LiveStream
from offline_models.playback.policy import Policy
from offline_models.training.methods import Plan
from offline_models.training.random_streams import random_live_streams
from offline_models.training.recipe import Published, Recipe
from offline_models.training.scenarios import Scenario
from offline_models.training.update import UpdateRule

_SERVED_SHARE = 0.3
_VALIDATION_S, _VALIDATIONS = 300, 8

SERVED_RECIPE = Recipe(
    NetworkShape(inputs="live", link_fields=()),
    imitation_iterations=0,
    discount=0.96,
    trace_decay=0.7,
    validations=_VALIDATIONS,
)


def live_validator(
    traces: Sequence[Trace], streams: Sequence[LiveStream], most_s: float = _VALIDATION_S
) -> Callable[[Policy], float]:
    pairs = list(product(traces, streams))
    return lambda policy: float(evaluate_live(policy, pairs, most_s).qoe_mean.mean())


def served_scenario(traces: Sequence[Trace], frames_per_segment: int, weight: float) -> Scenario:
    """Real players' streams: any ladder and segment length, whole or chunked."""
    draw = random_live_streams(np.random.default_rng(0), frames_per_segment)
    return Scenario(traces, weight=weight, link_fields=(), draw_stream=draw)


def _tclivi(
    training: Sequence[Trace], validation: Sequence[Trace], streams: Sequence[LiveStream]
) -> Plan:
    assert streams[0].video
    home = Scenario(training, streams, 1 - _SERVED_SHARE, link_fields=())
    served = served_scenario(training, streams[0].video.frames_per_segment, _SERVED_SHARE)
    return [home, served], live_validator(validation, streams), SERVED_RECIPE


def _tclivi_frames(
    training: Sequence[Trace], validation: Sequence[Trace], streams: Sequence[LiveStream]
) -> Plan:
    shape = NetworkShape(
        inputs="live-frames",
        history_length=FRAME_HISTORY,
        filters=32,
        kernel=12,
        stride=6,
        fixed_rungs=len(streams[0].ladder) * LEVEL_COUNT,
        link_fields=(),
    )
    recipe = Recipe(
        shape,
        UpdateRule(minibatch=200),
        players=128,
        learning_rate=(1e-3, 1e-4),  # at the paper's 1e-2 it diverges
        entropy_weight=(0.9, 0.05),
        discount=0.99,
        validations=_VALIDATIONS,
        published=Published(),
    )
    return (
        [Scenario(training, streams, link_fields=())],
        live_validator(validation, streams),
        recipe,
    )


def _double_dqn(
    training: Sequence[Trace], validation: Sequence[Trace], streams: Sequence[LiveStream]
) -> Plan:
    scenarios, validate, recipe = _tclivi_frames(training, validation, streams)
    published = Published(learner="double-dqn")
    recipe = replace(recipe, learning_rate=(1e-3, 1e-4), discount=0.9, published=published)
    return scenarios, validate, recipe


LIVE_METHODS = {"tclivi": _tclivi, "tclivi-frames": _tclivi_frames, "double-dqn": _double_dqn}
