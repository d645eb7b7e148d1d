"""Old import paths of modules that have moved. Each gives the very module that it became."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED_MODULES = {
    "agent.serving.generated": "agent.protocol",
    "agent.serving.generated.linkwise_connect": "agent.protocol.linkwise_connect",
    "agent.serving.generated.linkwise_pb2": "agent.protocol.linkwise_pb2",
    "agent.serving.generated.linkwise_pb2_grpc": "agent.protocol.linkwise_pb2_grpc",
    "agent.trial.export": "agent.export",
    "agent.trial.feature_blob": "agent.store.feature_blob",
    "agent.trial.records": "agent.store.records",
    "agent.trial.rows": "agent.store.flat_rows",
    "agent.trial.store": "agent.store",
    "agent.web.demo.run": "agent.browser_demo",
    "modem_bridge.sources.survey": "modem_bridge.doctor.survey",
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
        # First, or a moved package's modules would be loaded a second time under the old name.
        sys.meta_path.insert(0, _MovedModules())
