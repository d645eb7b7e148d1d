"""Old import paths of modules that have moved. Each gives the very module that it became."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED_MODULES = {
    "offline_models.playback.alternating": "offline_models.experts.alternating",
    "offline_models.playback.episodes": "offline_models.simulation.episodes",
    "offline_models.playback.experts": "offline_models.experts.search",
    "offline_models.playback.foresight": "offline_models.simulation.future_link",
    "offline_models.playback.links": "offline_models.simulation.links",
    "offline_models.playback.plan": "offline_models.experts.plan",
    "offline_models.playback.simulator": "offline_models.simulation.simulator",
    "offline_models.playback.steady": "offline_models.policies.steady_guard",
    "offline_models.policies.policy": "offline_models.playback.policy",
    "offline_models.training.ababr": "offline_models.training.papers.ababr",
    "offline_models.training.ea3c": "offline_models.training.ppo",
    "offline_models.training.graab": "offline_models.training.papers.graab",
    "offline_models.training.merina": "offline_models.training.papers.merina",
    "offline_models.training.own_transitions": "offline_models.training.papers.otp",
    "offline_models.training.tclivi": "offline_models.training.papers.tclivi",
}


class _MovedModules:
    """An import finder, and the loader of what it finds."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # `import` returns whatever sys.modules holds once this has run.
        sys.modules[module.__name__] = importlib.import_module(MOVED_MODULES[module.__name__])


def keep_old_paths() -> None:
    if not any(isinstance(finder, _MovedModules) for finder in sys.meta_path):
        sys.meta_path.append(_MovedModules())
