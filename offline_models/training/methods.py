"""The methods of `linkwise train`, as settings of one network and one trainer."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from pydantic import TypeAdapter, ValidationError

from modem_bridge.errors import InputError
from modem_bridge.traces import Trace
from offline_models.card import NetworkShape, describe_invalid
from offline_models.evaluation import evaluate
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.training.recipe import Imitation, Recipe, Sharing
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


def with_changes(recipe: Recipe, changes: Sequence[str]) -> Recipe:
    """Each change is NAME=VALUE, where NAME is dotted as in the model card."""
    adapter = TypeAdapter(Recipe)
    fields = adapter.dump_python(recipe)
    for change in changes:
        path, _, text = change.partition("=")
        section, _, name = path.rpartition(".")
        owner = fields.get(section) if section else fields
        if not isinstance(owner, dict) or name not in owner or path == "shape.inputs":
            raise InputError(f"--set: this method has no {path!r}; see docs/training.md")
        owner[name] = text.split(",") if isinstance(owner[name], tuple) else text
    try:
        return adapter.validate_python(fields)
    except ValidationError as error:
        raise InputError(f"--set: {describe_invalid(error)}") from error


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
    """With one output per rung it barely moves under so tight a clip, so it scores each rung."""
    scenarios, validate, _ = _pensieve(training, validation, stream)
    shape = NetworkShape(latent=64, filters=8, link_fields=())
    # After a shorter imitation, its information term can drive it onto one rung for good.
    recipe = Recipe(shape, UpdateRule(clip=0.04), imitation_iterations=8, teacher="robust-mpc")
    return scenarios, validate, recipe


def _ababr(training: Sequence[Trace], validation: Sequence[Trace], stream: Stream) -> Plan:
    scenarios, validate, _ = _ea3c(training, validation, stream)
    recipe = Recipe(
        NetworkShape(bottleneck=64),
        UpdateRule(minibatch=256, passes=6),
        players=32,
        imitation=Imitation(),
    )
    return scenarios, validate, recipe


def _graab(training: Sequence[Trace], validation: Sequence[Trace], stream: Stream) -> Plan:
    scenarios, validate, _ = _ea3c(training, validation, stream)
    recipe = Recipe(
        rule=UpdateRule(clip=_UNCLIPPED, minibatch=512),
        players=64,  # for each worker
        imitation_iterations=2,
        learning_rate=(3e-4, 1e-4),
        entropy_weight=(0.1, 0.005),
        advantage_noise=0.3,
        sharing=Sharing(),
    )
    return scenarios, validate, recipe


METHODS = {
    "ea3c": _ea3c,
    "pensieve": _pensieve,
    "merina": _merina,
    "ababr": _ababr,
    "graab": _graab,
}
