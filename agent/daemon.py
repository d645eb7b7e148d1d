"""The daemon, assembled from its parts."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from agent.serving.controller import Controller
from agent.serving.grpc_server import GrpcServer
from agent.settings import Settings, TuningSettings
from agent.state_dir import ADDRESS_FILE, STORE_FILE, TUNING_DIR, claim, default_address
from agent.store import Store
from agent.trial.arms import Trial
from agent.tuning.process import TunerProcess
from agent.tuning.runners import BudgetedRunner, Runner
from agent.tuning.stages import Tuning
from agent.tuning.state import Backbones
from modem_bridge.durable import write_atomically
from modem_bridge.sources.source import SourceReader
from modem_bridge.sources.specs import open_sources
from offline_models.card import WEIGHTS_FILE, check_inputs, find_model, read_card, read_checked
from offline_models.policies.onnx_policy import OnnxPolicy

_log = logging.getLogger(__name__)
_BUSY_TICK_S = 0.05  # the tuner can overshoot its budget by at most this much CPU at a time
_IDLE_TICK_S = 0.5


@dataclass(frozen=True)
class Daemon:
    address: str
    controller: Controller
    tuning: Tuning
    offline: OnnxPolicy
    tls_address: str | None


@contextmanager
def start_daemon(
    settings: Settings,
    clock: Callable[[], float] = time.monotonic,
    make_runner: Callable[[TuningSettings, TunerProcess], Runner] = BudgetedRunner,
) -> Iterator[Daemon]:
    """Serves until the block ends. The caller ticks `tuning`."""
    backbones = Backbones(
        *(find_model(m).absolute() for m in (settings.model, settings.live_model))
    )
    offline, live = map(OnnxPolicy.load, backbones)
    for backbone in backbones:  # the tuner would find out only later
        read_checked(backbone, read_card(backbone), WEIGHTS_FILE)
    check_inputs(settings.model, offline.shape, "on-demand")
    check_inputs(settings.live_model, live.shape, "live")
    trial = Trial(settings, offline, live)
    sources = open_sources(settings.sources, clock())
    folder = settings.state_dir
    with ExitStack() as stack:
        stack.enter_context(claim(folder))
        store = stack.enter_context(closing(Store(folder / STORE_FILE, settings.store)))
        runner = make_runner(settings.tuning, TunerProcess())
        tuning = Tuning(settings.tuning, folder / TUNING_DIR, backbones, store, runner)
        stack.callback(tuning.close)
        controller = Controller(offline, trial, tuning, store, clock)
        stack.callback(controller.close)
        for source in sources:
            reader = SourceReader(source, controller.link.add, clock, controller.has_players)
            stack.callback(reader.close)
            controller.readers.append(reader)
        # Under TLS the private socket stays, for this device's own players and for `status`.
        local = None if settings.tls else settings.listen
        server = GrpcServer(controller, local or default_address(folder))
        stack.callback(server.close)
        tls_address = None
        if settings.tls and settings.listen:
            guarded = GrpcServer(controller, settings.listen, settings.tls)
            tls_address = stack.enter_context(closing(guarded)).address
        if settings.web.port is not None:
            from agent.web.server import WebServer  # only a daemon with a web port pays for it

            web = stack.enter_context(closing(WebServer(controller, store.path, settings.web)))
            controller.web_url = web.url
        try:
            write_atomically(folder / ADDRESS_FILE, server.address.encode())
            stack.callback((folder / ADDRESS_FILE).unlink, missing_ok=True)
        except OSError as error:
            _log.warning("the address cannot be saved (%s); give it to clients yourself", error)
        yield Daemon(server.address, controller, tuning, offline, tls_address)


def tick_until(stopping: threading.Event, tuning: Tuning) -> None:
    while not stopping.wait(_BUSY_TICK_S if tuning.job else _IDLE_TICK_S):
        tuning.tick(time.monotonic())
