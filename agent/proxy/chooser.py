"""Which rung to fetch, and whether to keep fetching it: the daemon says, or else the rule."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import grpc

from agent.client import AbandonedDownload, Client, Download, Playback, Viewing, messages
from agent.proxy.fetch import Progress
from agent.proxy.playhead import Playhead
from agent.proxy.rule import FIRST_CHECK_S, NEXT_CHECK_S, Rule, Situation

_log = logging.getLogger(__name__)
_Reply = TypeVar("_Reply")
_RETRY_RANGE_S = (1.0, 30.0)  # doubles per failure: each try on a frozen daemon times out
_STARTING_RETRY_S = 0.1
# The protocol's limits.
_SEGMENT_RANGE_S, _RATE_RANGE, _BITRATE_RANGE_KBPS = (0.1, 60.0), (0.25, 4.0), (1.0, 1e7)
_MAX_ABANDONED, _MAX_TIME_S = 32, 86_400.0
RULE = "own rule"


class Choice(NamedTuple):
    rung: int
    check_after_s: float | None


class Upcoming(NamedTuple):
    duration_s: float
    size_bytes: Mapping[int, int]  # by rung, where the manifest tells


@dataclass(frozen=True)
class Description:
    bitrates_kbps: Sequence[float]
    segment_s: float
    buffer_target_s: float
    segments: int | None
    player: str


class _Measured(NamedTuple):
    rung: int
    progress: Progress
    duration_s: float | None  # None if it was given up


class Chooser:
    def __init__(
        self,
        description: Description,
        playhead: Playhead,
        connect: Callable[[], Client],
        is_starting: Callable[[], bool],
    ) -> None:
        """`is_starting` says whether a daemon that does not answer was only just launched."""
        self.policy = RULE
        self._description, self._playhead = description, playhead
        self._connect, self._is_starting = connect, is_starting
        self._rule = Rule(
            [_within(kbps, _BITRATE_RANGE_KBPS) for kbps in description.bitrates_kbps]
        )
        self._caller = ThreadPoolExecutor(1, "daemon-calls")  # one thread keeps calls in order
        self._client: Client | None = None
        self._playback: Playback | None = None
        self._playback_id = secrets.token_hex(8)
        self._retry_at_s, self._retry_s = -math.inf, 0.0
        self._unreported: list[_Measured] = []
        self._reported_stall_s = 0.0
        self._opened = self._missed = 0
        self._watched_before_s = 0.0  # in earlier sessions of this playback
        self._seeked = self._daemon_watches = False
        self.launched_at_s = time.monotonic()

    @property
    def rate_kbps(self) -> float | None:
        return self._rule.rate_kbps

    def note_seek(self) -> None:
        self._seeked = True

    def note_download(self, rung: int, progress: Progress, duration_s: float | None) -> None:
        """Without a `duration_s`, it was given up."""
        progress.ended_s = progress.ended_s or time.monotonic()
        self._rule.note(progress)
        self._unreported = [*self._unreported, _Measured(rung, progress, duration_s)]
        del self._unreported[:-_MAX_ABANDONED]

    async def wait_for_daemon(self, worth_waiting: Callable[[], bool]) -> None:
        while not self._playback and self._is_starting() and worth_waiting():
            if await self._ask(lambda playback: playback) is None:
                await asyncio.sleep(_STARTING_RETRY_S)

    async def choose(self, now: Situation, index: int | None, ahead: Sequence[Upcoming]) -> Choice:
        measured, self._unreported = self._unreported, []
        seeked, self._seeked = self._seeked, False
        stall_s = self._new_stall_s()

        def decide(playback: Playback) -> messages.DecideResponse:
            return playback.decide(
                _last_download(measured),
                abandoned=_abandoned(measured),
                buffer_s=min(now.buffer_s, _MAX_TIME_S),
                stall_s=stall_s,
                seeked=seeked,
                segment_index=index,
                allowed_rung_ids=map(str, now.allowed),
                upcoming_bytes=[{str(r): n for r, n in one.size_bytes.items()} for one in ahead],
                upcoming_s=[_within(one.duration_s, _SEGMENT_RANGE_S) for one in ahead],
                viewing=self._viewing(),
                playback_rate=_within(now.playback_rate, _RATE_RANGE),
                paused=now.paused,
            )

        reply = await self._ask(decide)
        self._missed += reply is None and self._opened > 0
        if reply is None or reply.rung_id not in map(str, now.allowed):
            self.policy, self._daemon_watches = RULE, False
            return Choice(self._rule.choose(now), FIRST_CHECK_S)
        self.policy = messages.PolicyKind.Name(reply.policy).removeprefix("POLICY_KIND_").lower()
        self._daemon_watches = bool(self._playback and self._playback.rescue)
        return Choice(
            int(reply.rung_id), _check_after_s(reply) if self._daemon_watches else FIRST_CHECK_S
        )

    async def check(self, rung: int, progress: Progress, now: Situation) -> Choice:
        """The same rung means keep."""

        def check(playback: Playback) -> messages.CheckDownloadResponse:
            return playback.check(
                str(rung),
                received_bytes=progress.received_bytes,
                total_bytes=progress.total_bytes or None,
                first_byte_s=progress.first_byte_s,
                elapsed_s=progress.elapsed_s,
                buffer_s=min(now.buffer_s, _MAX_TIME_S),
                allowed_rung_ids=map(str, now.allowed),
                playback_rate=_within(now.playback_rate, _RATE_RANGE),
                paused=now.paused,
            )

        reply = await self._ask(check) if self._daemon_watches else None
        if reply is None:
            self._daemon_watches = False
            better = self._rule.rescue(rung, progress, now)
            return Choice(better, NEXT_CHECK_S if better == rung else FIRST_CHECK_S)
        abandon = reply.abandon and reply.rung_id in map(str, now.allowed)
        return Choice(int(reply.rung_id) if abandon else rung, _check_after_s(reply))

    async def close(self, ending: str) -> None:
        """`ending` is "finished", "left" or "error"."""

        def close() -> None:
            try:
                if self._playback:
                    self._playback.close(
                        _last_download(self._unreported),
                        abandoned=_abandoned(self._unreported),
                        stall_s=self._new_stall_s(),
                        viewing=self._viewing(),
                        ending=messages.Ending.Value(f"ENDING_{ending.upper()}"),
                    )
            except grpc.RpcError:
                pass  # the daemon frees a silent session by itself
            self._disconnect()

        await asyncio.get_running_loop().run_in_executor(self._caller, close)
        self._caller.shutdown()

    def _new_stall_s(self) -> float:
        before_s, self._reported_stall_s = self._reported_stall_s, self._playhead.stall_s
        return min(self._reported_stall_s - before_s, _MAX_TIME_S)

    def _viewing(self) -> Viewing:
        started_at_s = self._playhead.started_at_s if self._opened == 1 else None
        return Viewing(
            startup_s=started_at_s and min(started_at_s - self.launched_at_s, _MAX_TIME_S),
            watched_s=self._playhead.watched_s - self._watched_before_s,
            missed_decisions=self._missed,
        )

    async def _ask(self, call: Callable[[Playback], _Reply]) -> _Reply | None:
        if len(self._description.bitrates_kbps) < 2 or time.monotonic() < self._retry_at_s:
            return None
        return await asyncio.get_running_loop().run_in_executor(self._caller, self._call, call)

    def _call(self, call: Callable[[Playback], _Reply]) -> _Reply | None:
        try:
            try:
                reply = call(self._playback or self._open())
            except grpc.RpcError as error:
                if error.code() != grpc.StatusCode.NOT_FOUND:
                    raise
                reply = call(self._open())  # it has restarted, or we paused for long
        except grpc.RpcError as error:
            self._disconnect()
            if self._opened or not self._is_starting():
                if not self._retry_s:
                    _log.warning(
                        "the daemon does not answer (%s); a rule chooses", error.code().name
                    )
                self._retry_s = _within(2 * self._retry_s, _RETRY_RANGE_S)
                self._retry_at_s = time.monotonic() + self._retry_s
            return None
        if self._retry_s:
            _log.warning("the daemon answers again")
        self._retry_s = 0.0
        return reply

    def _open(self) -> Playback:
        own = self._description
        self._client = self._client or self._connect()
        self._playback = self._client.open(
            {
                str(n): _within(kbps, _BITRATE_RANGE_KBPS)
                for n, kbps in enumerate(own.bitrates_kbps)
            },
            segment_s=_within(own.segment_s, _SEGMENT_RANGE_S),
            buffer_target_s=own.buffer_target_s,
            segments=own.segments,
            playback_id=self._playback_id,
            player=own.player,
            can_abandon=True,
        )
        if self._opened:
            self._watched_before_s, self._missed = self._playhead.watched_s, 0
        self._opened += 1
        return self._playback

    def _disconnect(self) -> None:
        if self._client:
            self._client.close()
        self._client = self._playback = None


def _within(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])


def _check_after_s(
    reply: messages.DecideResponse | messages.CheckDownloadResponse,
) -> float | None:
    return reply.check_after_s if reply.HasField("check_after_s") else None


def _ended_ago_s(progress: Progress) -> float:
    return min(time.monotonic() - progress.started_s - progress.elapsed_s, _MAX_TIME_S)


def _last_download(measured: Sequence[_Measured]) -> Download | None:
    for rung, progress, duration_s in reversed(measured):
        if duration_s is not None:
            return Download(
                rung_id=str(rung),
                size_bytes=progress.received_bytes,
                download_s=progress.elapsed_s,
                first_byte_s=progress.first_byte_s,
                ended_ago_s=_ended_ago_s(progress),
                duration_s=_within(duration_s, _SEGMENT_RANGE_S),
            )
    return None


def _abandoned(measured: Sequence[_Measured]) -> list[AbandonedDownload]:
    return [
        AbandonedDownload(
            rung_id=str(rung),
            received_bytes=progress.received_bytes,
            elapsed_s=progress.elapsed_s,
            first_byte_s=progress.first_byte_s,
            ended_ago_s=_ended_ago_s(progress),
        )
        for rung, progress, duration_s in measured
        if duration_s is None
    ]
