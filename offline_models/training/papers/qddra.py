"""QDDRA's A3C agent, which a3c.py trains. Its scheduler is in cell/schedulers.py."""

from offline_models.training.papers.a3c import pensieve_shape
from offline_models.training.recipe import A3c, Recipe

_STALL_WEIGHT = 4.0  # the paper's rho, in dB of PSNR


def qddra_recipe(rungs: int) -> Recipe:
    """The paper's table III, with learning rates that suit a run of minutes."""
    return Recipe(
        pensieve_shape(rungs).model_copy(update={"published_state": "qddra"}),
        players=64,
        learning_rate=(3e-4, 3e-4),
        # A random policy stalls for minutes. With less entropy it hides on the lowest rung.
        entropy_weight=(10, 0.5),
        discount=0.99,
        a3c=A3c(return_steps=4, stall_weight=_STALL_WEIGHT),
    )
