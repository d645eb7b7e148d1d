"""The candidate column and its training. This is the only part of the daemon that needs torch."""

import logging
from collections.abc import Callable, Iterator

import numpy as np
import torch

from agent.tuning import paper_recipe
from agent.tuning.device import CPU, DutyCycle, choose_device, is_out_of_memory
from agent.tuning.history import History
from agent.tuning.jobs import Job
from modem_bridge.errors import InputError
from offline_models.card import Column, ModelCard, NetworkShape
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.networks.storage import load_network
from offline_models.training.checkpoint import load_checkpoint, save_checkpoint
from offline_models.training.column import ColumnRecipe, ColumnTrainer
from offline_models.training.papers.otp import paper_trainer

_log = logging.getLogger(__name__)
CANDIDATE_FILE = "candidate.safetensors"


def train_candidate(
    job: Job, history: History, heartbeat: Callable[[], None]
) -> tuple[Progressive, ModelCard, str]:
    """Carry on from the saved candidate. Also returns its card, and the device in words."""
    torch.set_num_threads(job.settings.threads)
    device, device_note = choose_device(job.settings)
    try:
        return *_train_on(device, job, history, heartbeat), device_note
    except RuntimeError as error:
        if device == CPU or not is_out_of_memory(error):
            raise
    return *_train_on(CPU, job, history, heartbeat), f"cpu, because {device.type} ran out of memory"


def _train_on(
    device: torch.device, job: Job, history: History, heartbeat: Callable[[], None]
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
    identity = {"backbone_id": backbone_card.model_id, "recipe": recipe}

    def start() -> ColumnTrainer:
        torch.manual_seed(settings.seed)
        network = Progressive(backbone, settings.mode, shape).to(device)  # type: ignore[arg-type]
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

    rng = np.random.default_rng([settings.seed, job.number])
    steps: Iterator[None]
    if recipe == "paper":
        from_s = max(saved.get("trained_to_s", 0), job.history_from_s)
        steps = paper_recipe.train(trainer, job, from_s, rng)
    else:
        blocks = history.training_blocks
        steps = trainer.train(
            history.sampler(blocks, trainer.recipe.rate_jitter), job.iterations, rng
        )
    duty_cycle = DutyCycle(1.0 if device == CPU else settings.gpu_budget)
    for _ in steps:
        heartbeat()
        duty_cycle.rest(heartbeat)
    if not trainer.is_finite():
        path.unlink(missing_ok=True)
        raise FloatingPointError("training diverged; the candidate column was discarded")
    progress = {"identity": identity, "trained_to_s": job.history_to_s}
    save_checkpoint(path, trainer.modules, trainer.optimiser, progress)

    network = trainer.result
    assert isinstance(network, Progressive)
    card = ModelCard(
        method=f"{backbone_card.method}-{settings.mode}",
        shape=backbone_card.shape,
        column=Column(
            mode=network.mode, shape=network.column_shape, backbone_id=backbone_card.model_id
        ),
        training_data=["downloads measured on this device"],
        seed=settings.seed,
        training={"recipe": recipe},
    )
    return network, card
