"""The open sessions: how many there may be, and when a silent one is given up."""

import threading
from collections.abc import Callable

from agent.serving.session import Session

MAX_SESSIONS = 1000
SESSION_TIMEOUT_S = 1800.0
_QUIET_AFTER_S = 120.0  # a session silent for this long is evicted when the table is full


class UnknownSessionError(LookupError):
    pass


class OverLimitError(RuntimeError):
    pass


class SessionTable:
    """Safe to use from any thread."""

    def __init__(self, on_expiry: Callable[[Session], None]) -> None:
        self._on_expiry = on_expiry
        self._sessions: dict[str, Session] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._sessions)

    def any_active(self, now_s: float) -> bool:
        sessions = list(self._sessions.values())
        return any(now_s - session.last_used_s < _QUIET_AFTER_S for session in reversed(sessions))

    def add(self, session: Session) -> None:
        self.expire(session.last_used_s)
        with self._lock:
            if len(self._sessions) >= MAX_SESSIONS:
                raise OverLimitError(f"{MAX_SESSIONS} sessions are open; close some first")
            self._sessions[session.session_id] = session

    def find(self, session_id: str) -> Session:
        if session := self._sessions.get(session_id):
            return session
        raise UnknownSessionError(f"session_id: {session_id[:40]!r} is not open; call OpenSession")

    def remove(self, session: Session) -> bool:
        """False if another call removed it first."""
        with self._lock:
            return self._sessions.pop(session.session_id, None) is not None

    def expire(self, now_s: float) -> None:
        oldest_s = now_s - (_QUIET_AFTER_S if len(self) >= MAX_SESSIONS else SESSION_TIMEOUT_S)
        for session in list(self._sessions.values()):
            if session.last_used_s < oldest_s and self.remove(session):
                self._on_expiry(session)

    def remove_all(self) -> list[Session]:
        return [session for session in list(self._sessions.values()) if self.remove(session)]
