"""Everything that a call leaves to be done after its reply: the store, the shadow and the tallies.

A call only queues its record. The store's thread works through the queue before each write.
"""

import contextlib
import hashlib
import logging
import threading
import time
from collections import deque

from agent.serving.decision import decide
from agent.serving.journal_records import (
    CheckRecord,
    Choice,
    Record,
    decision_row,
    download_row,
    ending_row,
)
from agent.serving.session import Session
from agent.serving.tallies import Tallies
from agent.store import MODEL_REFRESH_S, Store
from agent.store.records import OPEN, EventRow, ModelRow, SessionRow
from agent.trial.arms import Arm
from offline_models.card import NetworkShape
from offline_models.playback.features import build_features
from offline_models.policies.onnx_policy import OnnxPolicy

_log = logging.getLogger(__name__)
_MAX_WAITING_RECORDS = 20_000


class Journal:
    def __init__(self, store: Store, logged_shape: NetworkShape, shadow: Arm | None) -> None:
        """Where no model chose, the state is logged as a model of `logged_shape` would read it."""
        self.fallbacks = 0
        self._store, self._logged_shape, self._shadow = store, logged_shape, shadow
        self._tallies = Tallies()
        self._waiting: deque[Record | CheckRecord] = deque()
        self._lock = threading.Lock()
        self._model_kept_at_s: dict[str, float] = {}
        self._last_failure = ""
        self._open_sessions: dict[str, SessionRow] = {}
        self._stores_set_aside = 0
        store.before_write = self.catch_up

    def add(self, record: Record | CheckRecord) -> None:
        if len(self._waiting) < _MAX_WAITING_RECORDS:
            self._waiting.append(record)
        else:
            self._store.dropped_rows += 1

    def opened(self, session: Session, playback_id: str, player: str, trial: str) -> None:
        # Keyed, in case a careless player puts an address in it.
        keyed = f"{self._store.device_id}\0{playback_id}"
        row = SessionRow(
            session.session_id,
            time.time(),
            session.description.model_dump_json(),
            f"p-{hashlib.sha256(keyed.encode()).hexdigest()[:16]}",
            trial,
            session.arm.name,
            player,
            session.stream.stall_weight,
        )
        self._open_sessions[session.session_id] = row
        self._store.add(row)

    def policy_failed(self, network: str, policy: str, error: Exception) -> None:
        self.fallbacks += 1
        cause = f"the {policy} policy failed: {error}"
        if cause != self._last_failure:
            _log.warning("%s; the next policy down serves", cause)
        self._last_failure = cause
        self._store.add(EventRow(time.time(), "fallback", network, None, cause))

    def tallies(self) -> Tallies:
        """With every call so far counted. Not for the request path."""
        self.catch_up()
        return self._tallies

    def catch_up(self) -> None:
        with self._lock:
            if self._stores_set_aside != self._store.times_set_aside:
                self._introduce_again()
            for _ in range(len(self._waiting)):
                record = self._waiting.popleft()
                try:
                    self._take(record)
                except Exception:  # one bad record must not end the log
                    _log.exception("a call could not be logged")
                    self._store.dropped_rows += 1
                time.sleep(0)  # lets a waiting decision run

    def _take(self, record: Record | CheckRecord) -> None:
        if isinstance(record, CheckRecord):
            self._tallies.add_rescue(record)
            return
        self._tallies.add(record)
        for download in record.downloads:
            self._store.add(download_row(record, download))
        if record.ending != OPEN:
            self._open_sessions.pop(record.session.session_id, None)
        # Totals are written as they grow, so that a crash loses none of them.
        if record.ending != OPEN or record.stall_s or any(record.viewing):
            self._store.add(ending_row(record))
        if record.choice:
            self._log_choice(record, record.choice)

    def _log_choice(self, record: Record, choice: Choice) -> None:
        model, state, shadow = choice.decision.model, choice.state, None
        shape = model.shape if model else self._logged_shape
        if model:
            self._keep(model)
        elif state and state.downloads:
            # The state may be the very reason that no model served.
            with contextlib.suppress(ArithmeticError, ValueError):
                features = build_features(state, shape.history_length, version=shape.input_version)
                choice = choice._replace(decision=choice.decision._replace(features=features))
        if self._shadow and state:
            shadow = decide(state, self._shadow, None, lambda *_: None)
            shadow = None if shadow.fell_back else shadow
        self._store.add(decision_row(record, choice, shadow, shape.input_version))

    def _introduce_again(self) -> None:
        """A new store knows neither the open sessions nor the models."""
        self._stores_set_aside = self._store.times_set_aside
        self._model_kept_at_s.clear()
        for row in list(self._open_sessions.values()):
            self._store.add(row)

    def _keep(self, model: OnnxPolicy) -> None:
        """Tuning deletes old columns, so the store holds every model that its decisions name."""
        now_s = time.time()
        if abs(now_s - self._model_kept_at_s.get(model.model_id, 0)) > MODEL_REFRESH_S:
            self._model_kept_at_s[model.model_id] = now_s
            shape = model.shape.model_dump_json()
            self._store.add(ModelRow(model.model_id, now_s, shape, model.graph))
