"""The candidate column and its training. This is the only part of the daemon that needs torch."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from agent.tuning import paper_recipe
from agent.tuning.device import CPU, DutyCycle, choose_device, is_out_of_memory
from agent.tuning.history import History
from agent.tuning.jobs import Job
from agent.tuning.practice import familiar_levels, practice_sampler
from agent.tuning.rescue_search import TUNED_SETTINGS, improve_rule
from modem_bridge.errors import InputError
from modem_bridge.traces.trace import Trace
from offline_models.card import Column, ModelCard, NetworkShape
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.networks.export import export_actor
from offline_models.networks.familiar import reads_level
from offline_models.networks.storage import load_network
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.training.checkpoint import load_checkpoint, save_checkpoint
from offline_models.training.column import OFFERED_SOFTENING, SOFTENING, ColumnRecipe, ColumnTrainer
from offline_models.training.papers.otp import paper_trainer

_log = logging.getLogger(__name__)
CANDIDATE_FILE = "candidate.safetensors"
_RULE_EVERY_ROUNDS = 3  # the rule has less to gain than the column


def train_candidate(
    job: Job, history: History, heartbeat: Callable[[], None], rare: Sequence[Trace] = ()
) -> tuple[Progressive, ModelCard, str]:
    """Carry on from the saved candidate. Also returns its card, and the device in words."""
    torch.set_num_threads(job.settings.threads)
    device, device_note = choose_device(job.settings)
    try:
        return *_train_on(device, job, history, rare, heartbeat), device_note
    except RuntimeError as error:
        if device == CPU or not is_out_of_memory(error):
            raise
    device_note = f"cpu, because {device.type} ran out of memory"
    return *_train_on(CPU, job, history, rare, heartbeat), device_note


def _train_on(
    device: torch.device,
    job: Job,
    history: History,
    rare: Sequence[Trace],
    heartbeat: Callable[[], None],
) -> tuple[Progressive, ModelCard]:
    settings = job.settings
    backbone, backbone_card = load_network(job.backbone)
    assert isinstance(backbone, Backbone) and settings.mode != "off"
    width = settings.column_width
    shape = NetworkShape(
        filters=1, width=width, depth=settings.column_depth, rung_width=max(1, width // 2)
    )
    # The paper's recipe is defined for on-demand streams only.
    recipe = settings.recipe if backbone.shape.inputs == "on-demand" else "replay"
    softening = SOFTENING if recipe == "replay" and not history.is_live else 1.0
    identity = {"backbone_id": backbone_card.model_id, "recipe": recipe, "softening": softening}

    def start() -> ColumnTrainer:
        torch.manual_seed(settings.seed)
        network = Progressive(backbone, settings.mode, shape, softening).to(device)  # type: ignore[arg-type]
        if recipe == "paper":
            return paper_trainer(network)
        return ColumnTrainer(network, ColumnRecipe())

    trainer, path, saved = start(), job.folder / CANDIDATE_FILE, {}
    if path.exists():
        try:
            saved = load_checkpoint(path, trainer.modules, trainer.optimiser)
            if saved["identity"] != identity or not trainer.is_finite():
                raise InputError(f"{path}: made for another backbone or recipe, or not finite")
        except InputError as error:
            _log.warning("starting a new column: %s", error)
            backbone, _ = load_network(job.backbone)  # the checkpoint may have overwritten it
            trainer, saved = start(), {}

    trainer.iterations_done = saved.get("iterations", 0)
    rng = np.random.default_rng([settings.seed, job.number])
    rule = replace(backbone_card.rescue, **saved.get("rescue_rule", {}))
    steps: Iterator[None]
    if recipe == "paper":
        from_s = max(saved.get("trained_to_s", 0), job.history_from_s)
        steps = paper_recipe.train(trainer, job, from_s, rng)
    else:
        sampler = practice_sampler(history, rare, trainer.recipe.rate_jitter, rng)
        steps = trainer.train(sampler, job.iterations, rng, rule)
    duty_cycle = DutyCycle(1.0 if device == CPU else settings.gpu_budget)
    for _ in steps:
        heartbeat()
        duty_cycle.rest(heartbeat)
    if not trainer.is_finite():
        path.unlink(missing_ok=True)
        raise FloatingPointError("training diverged; the candidate column was discarded")
    network = trainer.result
    assert isinstance(network, Progressive)
    if recipe == "replay" and reads_level(network.shape):
        network.levels = familiar_levels(history)
    if softening == SOFTENING:
        network.softening = OFFERED_SOFTENING
    rounds = saved.get("rounds", 0) + 1
    has_rescue = any(stream.rescue for stream in history.streams)
    if recipe == "replay" and has_rescue and rounds % _RULE_EVERY_ROUNDS == 0:
        policy = OnnxPolicy(export_actor(network), network.shape, rescue_rule=rule)
        rule = improve_rule(history, policy, turn=rounds // _RULE_EVERY_ROUNDS - 1)
    progress = {
        "identity": identity,
        "trained_to_s": job.history_to_s,
        "rounds": rounds,
        "iterations": trainer.iterations_done,
        "rescue_rule": {name: getattr(rule, name) for name in TUNED_SETTINGS},
    }
    save_checkpoint(path, trainer.modules, trainer.optimiser, progress)

    card = ModelCard(
        method=f"{backbone_card.method}-{settings.mode}",
        shape=backbone_card.shape,
        column=Column(
            mode=network.mode,
            shape=network.column_shape,
            backbone_id=backbone_card.model_id,
            softening=network.softening,
            levels=network.levels,
        ),
        rescue=rule,
        training_data=["downloads measured on this device"],
        seed=settings.seed,
        training={"recipe": recipe},
    )
    return network, card
