"""The methods of `linkwise train`, as settings of one network and one trainer."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from modem_bridge.traces import Trace
from offline_models.card import NetworkShape
from offline_models.evaluation import evaluate
from offline_models.playback.stream import Stream
from offline_models.policies.policy import Policy
from offline_models.training.ea3c import Recipe
from offline_models.training.scenarios import Scenario
from offline_models.training.update import UpdateRule

Plan = tuple[list[Scenario], Callable[[Policy], float], Recipe]

_VALIDATION_EVERY = 6
_MAX_VALIDATION_TRACES = 200
_RANDOM_STREAM_SHARE = 0.25
_UNCLIPPED = 1e3


def split_for_validation(traces: Sequence[Trace]) -> tuple[list[Trace], list[Trace]]:
    """By whole trace; a single one is cut in time."""
    if len(traces) == 1:
        cut_s = traces[0].duration_s * (1 - 1 / _VALIDATION_EVERY)
        return [traces[0].cut(0, cut_s)], [traces[0].cut(cut_s, float("inf"))]
    validation = list(traces[:: max(_VALIDATION_EVERY, len(traces) // _MAX_VALIDATION_TRACES)])
    return [trace for trace in traces if trace not in validation], validation


def paper_form(stream: Stream, link_fields: tuple[str, ...], *, joint: bool) -> Recipe:
    """A softmax over one fixed ladder, trained by plain advantage actor-critic.

    `joint` is eA3C's single loss; without it, actor and critic take turns as in A3C.
    """
    shape = NetworkShape(fixed_rungs=len(stream.ladder), link_fields=link_fields)
    # With less entropy, separate outputs per rung settle on low rungs before trying the others.
    return Recipe(shape, UpdateRule(clip=_UNCLIPPED, joint=joint), entropy_weight=(0.5, 0.05))


def validator(traces: Sequence[Trace], stream: Stream) -> Callable[[Policy], float]:
    return lambda policy: float(evaluate(policy, traces, stream).qoe_mean.mean())


def _ea3c(training: Sequence[Trace], validation: Sequence[Trace], stream: Stream) -> Plan:
    home = Scenario(training, [stream], 1 - _RANDOM_STREAM_SHARE)
    anywhere = replace(home, streams=(), weight=_RANDOM_STREAM_SHARE)
    return [home, anywhere], validator(validation, stream), Recipe()


def _pensieve(training: Sequence[Trace], validation: Sequence[Trace], stream: Stream) -> Plan:
    scenario = Scenario(training, [stream], link_fields=())
    return [scenario], validator(validation, stream), paper_form(stream, (), joint=False)


def _merina(training: Sequence[Trace], validation: Sequence[Trace], stream: Stream) -> Plan:
    scenarios, validate, recipe = _pensieve(training, validation, stream)
    shape = recipe.shape.model_copy(update={"latent": 64, "filters": 16})
    return scenarios, validate, Recipe(shape, UpdateRule(clip=0.04), teacher="robust-mpc")


METHODS = {"ea3c": _ea3c, "pensieve": _pensieve, "merina": _merina}
