"""Decisions summed per playback, the unit that was assigned and so the unit of evidence."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path

from agent.store.flat_rows import FlatRow
from agent.store.records import DUPLICATE, INIT_SEGMENT, OPEN
from agent.trial.inputs import read_rows
from modem_bridge.errors import InputError

_MAX_DECISIONS = 10**7  # in one session
_NEEDED = (
    *("device_id", "trial", "arm", "player", "playback_id", "session_id", "number", "fell_back"),
    *("chosen_rung", "shadow_rung", "fetched_rung", "fetched_kbps", "download_s", "stall_s"),
    *("qoe", "ignored", "segment_s", "session_startup_s", "session_watched_s", "session_stall_s"),
    *("session_missed_decisions", "session_ending", "stall_weight"),
    *("size_bytes", "duration_s", "viewer_playback_rate", "abandoned", "rescues", "wasted_bytes"),
)


@dataclass(slots=True)
class Totals:
    """QoE, bitrate and switches leave out a session's first segment, as scores do everywhere."""

    decisions: int = 0
    segments: int = 0
    qoe: float = 0.0
    bitrate_mbps: float = 0.0
    switches: int = 0
    stall_s: float = 0.0
    watched_s: float = 0.0
    fallbacks: int = 0
    shadowed: int = 0
    shadow_agreed: int = 0
    abandoned: int = 0
    rescues: int = 0  # those of the abandoned downloads that the daemon gave up
    wasted_bytes: int = 0
    segment_bytes: int = 0

    def add(self, other: "Totals") -> None:
        for total in fields(self):
            setattr(self, total.name, getattr(self, total.name) + getattr(other, total.name))


@dataclass(slots=True)
class Playback:
    device_id: str
    trial: str
    arm: str
    player: str
    playback_id: str
    totals: Totals = field(default_factory=Totals)
    startup_s: float | None = None
    ending: str = OPEN


@dataclass(slots=True)
class _Session:
    playback: Playback
    last_number: int = 0
    stall_weight: float = 0.0
    scored_stall_s: float = 0.0
    last_rung: int | None = None
    first_download_s: float | None = None
    reported: tuple[float | None, float | None, int | None] = (None, None, None)

    def add(self, row: FlatRow) -> None:
        self.last_number = row["number"]
        totals, rung = self.playback.totals, row["fetched_rung"]
        totals.decisions += row["number"] > 0
        self.stall_weight = row["stall_weight"] or 0
        totals.fallbacks += row["fell_back"] or 0
        totals.abandoned += row["abandoned"] or 0
        totals.rescues += row["rescues"] or 0
        totals.wasted_bytes += row["wasted_bytes"] or 0
        if row["shadow_rung"] is not None and rung is not None:
            totals.shadowed += 1
            totals.shadow_agreed += row["shadow_rung"] == rung
        if rung is not None and row["ignored"] not in (DUPLICATE, INIT_SEGMENT):
            video_s = row["duration_s"] or row["segment_s"] or 0
            totals.watched_s += video_s / (row["viewer_playback_rate"] or 1)
            totals.segment_bytes += row["size_bytes"] or 0
            totals.stall_s += row["stall_s"] or 0
            if row["qoe"] is None:
                self.first_download_s = row["download_s"]
            else:
                totals.segments += 1
                totals.qoe += row["qoe"]
                self.scored_stall_s += row["stall_s"] or 0
                totals.bitrate_mbps += (row["fetched_kbps"] or 0) / 1000
                totals.switches += self.last_rung not in (None, rung)
            self.last_rung = rung
        if row["session_ending"]:
            self.playback.ending = row["session_ending"]
            self.playback.startup_s = row["session_startup_s"]
            self.reported = (
                row["session_watched_s"],
                row["session_stall_s"],
                row["session_missed_decisions"],
            )

    def finish(self) -> Playback:
        """What the player itself reported replaces what was estimated from its downloads."""
        totals, (watched_s, stall_s, missed) = self.playback.totals, self.reported
        totals.watched_s = totals.watched_s if watched_s is None else watched_s
        totals.stall_s = totals.stall_s if stall_s is None else stall_s
        # Such as the stall in which the viewer gave up: no download followed to carry it.
        totals.qoe -= self.stall_weight * max(totals.stall_s - self.scored_stall_s, 0)
        totals.fallbacks += missed or 0
        return self.playback

    @property
    def completeness(self) -> tuple[int, int, bool]:
        totals = self.playback.totals
        return totals.decisions, totals.segments, self.playback.ending != OPEN


def read_playbacks(paths: Iterable[Path]) -> list[Playback]:
    """A session that is in several files, or twice in one, counts once, in its fullest form."""
    sessions: dict[tuple[str, str], _Session] = {}
    for path in paths:
        for key, session in _read_sessions(path).items():
            if key not in sessions or session.completeness > sessions[key].completeness:
                sessions[key] = session
    playbacks: dict[tuple[str, str, str, str], Playback] = {}
    for session in sessions.values():
        part = session.finish()
        whole = playbacks.setdefault((part.device_id, part.trial, part.arm, part.playback_id), part)
        if whole is not part:
            whole.totals.add(part.totals)
            whole.ending = whole.ending if part.ending == "reopened" else part.ending
        if part.startup_s is not None:
            whole.startup_s = part.startup_s
        elif whole.startup_s is None:
            whole.startup_s = session.first_download_s
    return list(playbacks.values())


def _read_sessions(path: Path) -> dict[tuple[str, str], _Session]:
    sessions: dict[tuple[str, str], _Session] = {}
    seen: Counter[tuple[str, str]] = Counter()  # per session, a bit for each decision's number
    for row in read_rows(path, _NEEDED):
        key, number = (row["device_id"], row["session_id"]), row["number"]
        if None in key or not 0 <= (-1 if number is None else number) <= _MAX_DECISIONS:
            raise InputError(f"{path}: a row lacks its device_id, session_id or number")
        if key not in sessions:
            trial, arm, player = (row[name] or "" for name in ("trial", "arm", "player"))
            sessions[key] = _Session(
                Playback(key[0], trial, arm, player, row["playback_id"] or key[1])
            )
        if seen[key] >> number & 1:
            continue
        if number < sessions[key].last_number:
            raise InputError(f"{path}: its rows were reordered; sort them by time_s again")
        seen[key] |= 1 << number
        sessions[key].add(row)
    return sessions
