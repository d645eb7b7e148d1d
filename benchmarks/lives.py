"""A user's life through the real daemon, with its real rounds, gate and budget.

Only the tuner's process is spared: its rounds run in this one, so torch starts once for all users.
"""

import time
from dataclasses import dataclass
from tempfile import TemporaryDirectory

from agent.replay import Replay, run_replay
from agent.settings import load_settings
from agent.tuning.jobs import Failure, Job, Result
from agent.tuning.process import TunerProcess
from agent.tuning.rounds import run_round
from agent.tuning.runners import VirtualRunner
from modem_bridge.errors import InputError
from modem_bridge.traces.trace import Trace
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.stream import Stream
from offline_models.policies.onnx_policy import OnnxPolicy


class InProcessTuner(TunerProcess):
    def __init__(self) -> None:
        super().__init__()
        self.rounds: list[tuple[Job, Result]] = []
        self._answer: Failure | Result | None = None

    def submit(self, job: Job, *, in_background: bool) -> None:
        started_s = time.thread_time()
        job = Job.model_validate_json(job.model_dump_json())  # a copy, as the process would get
        try:
            self.rounds.append((job, run_round(job, lambda: None)))
            self._answer = self.rounds[-1][1].model_copy(deep=True)
        except InputError as error:  # anything else is a fault that should stop the run
            self._answer = Failure(cause=str(error))
        self._ended_cpu_s += time.thread_time() - started_s

    def receive(self, wait_s: float = 0.0) -> Failure | Result | None:
        return self._answer


@dataclass(frozen=True)
class Life:
    replay: Replay
    rounds: list[tuple[Job, Result]]
    candidate: OnnxPolicy | None  # the last column that was trained, whatever the gate said


def live(model: str, stream: Stream, trace: Trace) -> Life:
    tuner = InProcessTuner()
    with TemporaryDirectory() as folder:
        settings = load_settings(None, {"state_dir": folder, "model": model})
        replay = run_replay(
            trace, stream, LINK_FIELDS, settings, make_runner=lambda s, _: VirtualRunner(s, tuner)
        )
        trained = [job.folder / r.trained.name for job, r in tuner.rounds if r.trained]
        return Life(replay, tuner.rounds, OnnxPolicy.load(trained[-1]) if trained else None)
