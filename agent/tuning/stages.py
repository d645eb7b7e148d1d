"""The stages of tuning, per network: collect (before q), train (q to q'), serve tuned (from q')."""

import contextlib
import importlib.util
import logging
import math
import threading
import time
from pathlib import Path

from agent.erasing import erase_columns, erase_profile
from agent.settings import TuningSettings
from agent.store import Store
from agent.store.records import EventRow
from agent.stream_description import StreamDescription
from agent.tuning import schedule
from agent.tuning.blocks import BLOCK_S, block_at
from agent.tuning.evidence import EVIDENCE_BLOCKS
from agent.tuning.jobs import ColumnRecord, Failure, Job, Result
from agent.tuning.runners import Runner
from agent.tuning.state import STATE_FILE, Backbones, Profile, backbone_of, load_column, load_state
from modem_bridge.durable import write_atomically
from modem_bridge.errors import InputError
from offline_models.card import read_card
from offline_models.policies.onnx_policy import OnnxPolicy

_log = logging.getLogger(__name__)
_MAX_PAUSE_S = 12.0  # a player resting between segments; anything longer is cut from the history
_FIRST_RETRY_S, _MAX_RETRY_S = 5.0, 3600.0


class Tuning:
    """`stage`, `count_download` and `policy_for` are on the request path and never wait on the
    disk or the tuner. The rest takes `_work_lock`, and `tick` must be called often.
    """

    def __init__(
        self,
        settings: TuningSettings,
        folder: Path,
        backbones: Backbones,
        store: Store,
        runner: Runner,
    ) -> None:
        self.settings, self.runner = settings, runner
        self.state = load_state(folder)
        self.job: Job | None = None
        self.device = ""
        self.failures, self.last_failure = 0, ""
        self._folder, self._backbones, self._store = folder, backbones, store
        self._cards = {backbone: read_card(backbone) for backbone in backbones}
        is_tuned = any(card.column for card in self._cards.values())
        self.off_because = _why_off(settings, is_tuned=is_tuned)
        self._columns: dict[str, tuple[ColumnRecord, OnnxPolicy]] = {}
        self._download_ended_s: dict[str, float] = {}
        self._retry_s, self._retry_at_s = _FIRST_RETRY_S, -math.inf
        self._count_lock, self._work_lock = threading.Lock(), threading.Lock()

        # After a crash the store is ahead of the saved state.
        for network, (stage, history_s) in store.history_ends().items():
            profile = self._profile(network)
            if history_s > profile.history_s:
                profile.stage, profile.history_s = stage, history_s
        if not self.off_because:
            for network, profile in self.state.profiles.items():
                self._restore(network, profile)

    @property
    def backing_off(self) -> bool:
        return self._retry_s > _FIRST_RETRY_S

    def stage(self, network: str) -> int:
        profile = self.state.profiles.get(network)
        return profile.stage if profile else 0

    def count_download(
        self, network: str, start_s: float, end_s: float
    ) -> tuple[int, float, float]:
        """Add a transfer to the history. Returns its stage, history time and preceding pause."""
        with self._count_lock:
            profile = self._profile(network)
            pause_s = start_s - self._download_ended_s.get(network, -math.inf)
            pause_s = pause_s if 0 < pause_s <= _MAX_PAUSE_S else 0.0
            self._download_ended_s[network] = end_s
            profile.stage += 1
            profile.history_s += pause_s + end_s - start_s
            return profile.stage, profile.history_s, pause_s

    def policy_for(self, network: str, stream: StreamDescription) -> OnnxPolicy | None:
        """The tuned policy, if one may serve this stream now."""
        column = self._columns.get(network)
        if column is None or self.stage(network) < (self.settings.switch_stage or 0):
            return None
        record, policy = column
        return policy if any(stream.is_like(judged) for judged in record.streams) else None

    def serving_folder(self, network: str) -> Path | None:
        """The model folder of the column that serves now."""
        serving = self.state.profiles.get(network, Profile()).serving
        if serving is None or self.policy_for(network, serving.streams[0]) is None:
            return None
        return self._folder / network / serving.name

    def tick(self, now_s: float) -> None:
        if self.off_because:
            return
        with self._work_lock:
            answer = self.runner.poll(now_s)
            if answer and self.job:
                job, self.job = self.job, None
                if isinstance(answer, Failure):
                    self._back_off(answer.cause, now_s)
                    self._drop_damaged(job.network)
                else:
                    self._apply(job, answer)
            for network, profile in list(self.state.profiles.items()):
                if profile.waiting and profile.stage >= (self.settings.switch_stage or math.inf):
                    self._promote(network, profile.waiting)
                    self._save()
                if not (self.job or self.state.paused) and now_s >= self._retry_at_s:
                    self._start_round(network, profile, now_s)

    def set_paused(self, paused: bool) -> None:
        with self._work_lock:
            self.state.paused = paused
            if paused:
                self._cancel()
            self._record("paused" if paused else "resumed", None, "at the user's request")
            self._save()

    def reset(self) -> None:
        with self._work_lock:
            self._cancel()
            with self._count_lock:
                self._columns.clear()
                for network, old in self.state.profiles.items():
                    start_s = (block_at(old.history_s) + 1) * BLOCK_S
                    self.state.profiles[network] = Profile(
                        history_s=start_s, history_from_s=start_s
                    )
            self._record("reset", None, "at the user's request")
            self._save()
            for network in list(self.state.profiles):
                with contextlib.suppress(OSError):
                    erase_profile(self._folder / network)

    def close(self) -> None:
        with self._work_lock:
            self._cancel()
            self._save()

    def _profile(self, network: str) -> Profile:
        return self.state.profiles.get(network) or self.state.profiles.setdefault(
            network, Profile()
        )

    def _backbone_id(self, network: str) -> str:
        return self._cards[self._backbones.of(network)].model_id

    def _restore(self, network: str, profile: Profile) -> None:
        record, backbone_id = profile.serving or profile.waiting, self._backbone_id(network)
        # State of version 1 does not name its backbone, but a column's card does.
        stored_id = profile.backbone_id or (record and backbone_of(self._folder / network, record))
        if stored_id != backbone_id and (stored_id or not record):
            profile.begin_with_backbone(backbone_id)
        elif record:
            profile.backbone_id = backbone_id
            self._load(network, record)

    def _drop_damaged(self, network: str) -> None:
        """A column that cannot be read would make every later round fail too."""
        profile, folder = self._profile(network), self._folder / network
        for column in profile.columns_on_trial:
            try:
                load_column(folder, column, backbone_of(folder, column) or "")
            except InputError:
                if column is profile.serving:
                    self._withdraw(network, "refusal", "its files were damaged")
                profile.drop(column)

    def _start_round(self, network: str, profile: Profile, now_s: float) -> None:
        iterations = schedule.iterations_due(profile, self.settings)
        if iterations is None:
            return
        end_s = schedule.round_end_s(profile, self.settings, iterations)
        evidence_from_s = end_s - EVIDENCE_BLOCKS * BLOCK_S
        profile.looks_s = [s for s in profile.looks_s if s > evidence_from_s]
        profile.backbone_id = self._backbone_id(network)
        before_fixed_switch = (
            self.settings.switch_stage is not None and profile.switch_stage is None
        )
        job = Job(
            settings=self.settings,
            store=self._store.path,
            backbone=self._backbones.of(network),
            folder=self._folder / network,
            network=network,
            number=profile.rounds,
            history_from_s=profile.history_from_s,
            history_to_s=end_s,
            iterations=iterations,
            serving=profile.serving,
            challenger=profile.challenger,
            inherited=profile.inherited,
            evidence_from_block=profile.evidence_from_block,
            looks=len(profile.looks_s) + 1,
            skip_gate=before_fixed_switch or not self.settings.gate,
            gap_from_block=None if iterations else schedule.gap_from_block(profile, end_s),
            rare_blocks=profile.rare_blocks,
        )
        self._store.flush()
        try:
            job.folder.mkdir(parents=True, exist_ok=True)
            self.runner.submit(job, now_s)
            self.job = job
        except OSError as error:
            self._back_off(f"the tuner could not start: {error}", now_s)

    def _apply(self, job: Job, result: Result) -> None:
        network, profile = job.network, self._profile(job.network)
        self._retry_s = _FIRST_RETRY_S
        if result.device:
            if result.device != self.device and "because" in result.device:
                _log.warning("tuning on %s", result.device)
            self.device = result.device
        profile.take_result(job, result)
        if result.losing_since_block is not None:
            self._withdraw(network, "rollback", "it lost to the offline policy on recent history")
        elif result.promoted and self._load(network, result.promoted):
            if profile.stage < (self.settings.switch_stage or 0):
                profile.serving, profile.waiting = None, result.promoted
            else:
                self._promote(network, result.promoted)
        if self._save():
            in_use = {r.name for r in (*profile.columns_on_trial, profile.waiting) if r}
            with contextlib.suppress(OSError):
                erase_columns(job.folder, keep=frozenset(in_use))

    def _load(self, network: str, record: ColumnRecord) -> bool:
        profile = self._profile(network)
        try:
            policy = load_column(self._folder / network, record, self._backbone_id(network))
        except InputError as error:
            _log.warning("a tuned column was refused: %s", error)
            if record in (profile.serving, profile.waiting):
                self._withdraw(
                    network, "refusal", "its files were damaged or made for another model"
                )
            return False
        if record is not profile.waiting or self.settings.switch_stage:
            self._columns[network] = record, policy
        return True

    def _promote(self, network: str, record: ColumnRecord) -> None:
        profile = self._profile(network)
        if profile.switch_stage is None:
            on_time = record is profile.waiting
            profile.switch_stage = self.settings.switch_stage if on_time else profile.stage + 1
        profile.serving, profile.waiting, profile.withdrawn_because = record, None, None
        profile.serves_from_block = block_at(profile.history_s)
        profile.promotions += 1
        self._record("promotion", network, f"{record.name} now serves")

    def _withdraw(self, network: str, kind: str, cause: str) -> None:
        profile = self._profile(network)
        self._columns.pop(network, None)
        profile.serving, profile.waiting, profile.withdrawn_because = None, None, cause
        self._record(kind, network, f"the tuned column was withdrawn: {cause}")

    def _back_off(self, cause: str, now_s: float) -> None:
        self.failures, self.last_failure = self.failures + 1, cause
        self._retry_at_s = now_s + self._retry_s
        _log.warning("tuning failed and will be tried again in %g s: %s", self._retry_s, cause)
        # The cause may hold a path, and so a user's name, which the store must not.
        self._record("tuner failure", None, cause.partition(":")[0])
        self._retry_s = min(2 * self._retry_s, _MAX_RETRY_S)

    def _cancel(self) -> None:
        self.runner.cancel()
        self.job = None

    def _record(self, kind: str, network: str | None, detail: str) -> None:
        stage = self.stage(network) if network else None
        place = f" on {network} at stage {stage}" if network else ""
        fields = {"event": kind, "network": network, "stage": stage}
        _log.info("%s%s: %s", kind, place, detail, extra={"fields": fields})
        self._store.add(EventRow(time.time(), kind, network, stage, detail))

    def _save(self) -> bool:
        with self._count_lock:
            content = self.state.model_dump_json(indent=2).encode()
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            write_atomically(self._folder / STATE_FILE, content)
        except OSError as error:
            _log.warning("the tuned state cannot be saved: %s", error)
            return False
        return True


def _why_off(settings: TuningSettings, *, is_tuned: bool) -> str | None:
    if settings.mode == "off":
        return "the settings say so"
    if is_tuned:
        return "the model already holds a tuned column"
    return None if importlib.util.find_spec("torch") else "torch is not installed"
