"""The methods of `linkwise train`, by name. Each paper's own part is in papers/."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from pydantic import TypeAdapter, ValidationError

from modem_bridge.errors import InputError
from modem_bridge.traces import Trace
from offline_models.card import NetworkShape, describe_invalid
from offline_models.evaluation import evaluate
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.training.papers.a3c import pensieve_recipe, pensieve_shape
from offline_models.training.papers.ababr import ababr_recipe
from offline_models.training.papers.ea3c import ea3c_recipe
from offline_models.training.papers.graab import graab_recipe
from offline_models.training.papers.qddra import qddra_recipe
from offline_models.training.recipe import Recipe
from offline_models.training.scenarios import Scenario
from offline_models.training.update import UNCLIPPED, UpdateRule

Plan = tuple[list[Scenario], Callable[[Policy], float], Recipe]
_Method = Callable[[Sequence[Trace], Sequence[Trace], Stream], Plan]

_VALIDATION_EVERY = 6
_MAX_VALIDATION_TRACES = 200
_RANDOM_STREAM_SHARE = 0.25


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
    shape = NetworkShape(fixed_rungs=len(stream.ladder), reads_rungs=True, link_fields=link_fields)
    # With less entropy, separate outputs per rung settle on low rungs before trying the others.
    return Recipe(shape, UpdateRule(clip=UNCLIPPED, joint=joint), entropy_weight=(0.5, 0.05))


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


def _merina_recipe(shape: NetworkShape) -> Recipe:
    # After a shorter imitation, its information term can drive it onto one rung for good.
    return Recipe(
        shape.model_copy(update={"latent": 64, "filters": 8, "link_fields": ()}),
        UpdateRule(clip=0.04),
        imitation_iterations=8,
        teacher="robust-mpc",
    )


def _any_ladder(recipe: Recipe) -> _Method:
    return lambda *given: (*_ea3c(*given)[:2], recipe)


def _one_ladder(recipe_for: Callable[[int], Recipe]) -> _Method:
    """`recipe_for` takes the number of rungs."""

    def plan(training: Sequence[Trace], validation: Sequence[Trace], stream: Stream) -> Plan:
        recipe = recipe_for(len(stream.ladder))
        fields = recipe.shape.link_fields
        scenario = Scenario(training, [stream], link_fields=fields, link_share=1, field_share=1)
        return [scenario], validator(validation, stream), recipe

    return plan


METHODS: dict[str, _Method] = {
    # On our inputs.
    "ea3c": _ea3c,
    "pensieve": _pensieve,
    "merina": _one_ladder(lambda _: _merina_recipe(NetworkShape())),
    "ababr": _any_ladder(ababr_recipe(NetworkShape())),
    "graab": _any_ladder(graab_recipe(NetworkShape(), "turn")),
    # On the paper's own state, with one output for each rung.
    "ea3c-published": _one_ladder(ea3c_recipe),
    "pensieve-published": _one_ladder(pensieve_recipe),
    "merina-published": _one_ladder(lambda rungs: _merina_recipe(pensieve_shape(rungs))),
    "ababr-published": _one_ladder(lambda rungs: ababr_recipe(pensieve_shape(rungs))),
    "graab-published": _one_ladder(lambda rungs: graab_recipe(pensieve_shape(rungs), "arrival")),
    "qddra": _one_ladder(qddra_recipe),
}
