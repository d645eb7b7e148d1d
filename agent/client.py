"""A small Python client for the daemon. The messages are those of proto/linkwise/v1."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Self

import grpc

from agent.protocol import linkwise_pb2 as messages
from agent.protocol.linkwise_pb2 import (
    AbandonedDownload,
    Download,
    LinkSample,
    QoeWeights,
    Viewing,
)
from agent.protocol.linkwise_pb2_grpc import LinkwiseStub
from agent.settings import configured_state_dir
from agent.state_dir import find_address

__all__ = [
    "AbandonedDownload",
    "Client",
    "Download",
    "LinkSample",
    "Playback",
    "QoeWeights",
    "Viewing",
    "messages",
]


class Client:
    """Calls raise grpc.RpcError on failure; a player should then use its own ABR."""

    def __init__(
        self,
        address: str | None = None,
        *,
        state_dir: Path | None = None,
        timeout_s: float = 1.0,
        token: str | None = None,
        root_certificates: bytes | None = None,
    ) -> None:
        """With no address, it finds the daemon of `state_dir`, or of the user's settings.

        With a `token` it speaks TLS, trusting `root_certificates` (PEM) or else gRPC's own.
        """
        self.address = address or find_address(state_dir or configured_state_dir())
        self._timeout_s = timeout_s
        options = [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 2000)]
        if token is None:
            if root_certificates:
                raise ValueError("root_certificates: TLS needs the daemon's token too")
            self._channel = grpc.insecure_channel(self.address, options)
        else:
            credentials = grpc.composite_channel_credentials(
                grpc.ssl_channel_credentials(root_certificates),
                grpc.access_token_call_credentials(token.strip()),
            )
            self._channel = grpc.secure_channel(self.address, credentials, options)
        self._stub = LinkwiseStub(self._channel)

    def open(
        self,
        ladder_kbps: Mapping[str, float],
        *,
        segment_s: float,
        buffer_target_s: float,
        segments: int | None = None,
        qoe: QoeWeights | None = None,
        live: bool = False,
        playback_id: str = "",
        player: str = "",
        chunked: bool = False,
        quality: Mapping[str, float] | None = None,
        can_abandon: bool = False,
    ) -> "Playback":
        """`ladder_kbps` maps the player's own rung ids to bitrates, in any order."""
        request = messages.OpenSessionRequest(
            ladder=[
                messages.Rung(id=key, bitrate_kbps=kbps, quality=(quality or {}).get(key))
                for key, kbps in ladder_kbps.items()
            ],
            segment_s=segment_s,
            buffer_target_s=buffer_target_s,
            segments=segments,
            qoe=qoe,
            live=live,
            playback_id=playback_id,
            player=player,
            chunked=chunked,
            can_abandon=can_abandon,
        )
        opened = self._stub.OpenSession(request, timeout=self._timeout_s)
        return Playback(self._stub, opened, self._timeout_s)

    def push_link_samples(self, samples: Iterable[LinkSample]) -> None:
        request = messages.PushLinkSamplesRequest(samples=samples)
        self._stub.PushLinkSamples(request, timeout=self._timeout_s)

    def status(self) -> messages.GetStatusResponse:
        return self._stub.GetStatus(messages.GetStatusRequest(), timeout=self._timeout_s)

    def control_tuning(self, action: "messages.ControlTuningRequest.Action.ValueType") -> None:
        request = messages.ControlTuningRequest(action=action)
        self._stub.ControlTuning(request, timeout=self._timeout_s)

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Playback:
    """One open session. Made by Client.open."""

    def __init__(
        self, stub: LinkwiseStub, opened: messages.OpenSessionResponse, timeout_s: float
    ) -> None:
        self.session_id, self.arm = opened.session_id, opened.arm
        self.observe_only = opened.observe_only  # replies then name no rung
        self.rescue = opened.rescue  # replies then say when to call `check`
        self._stub, self._timeout_s = stub, timeout_s
        self._requests = 0

    def decide(
        self,
        last_download: Download | None = None,
        *,
        buffer_s: float = 0.0,
        stall_s: float = 0.0,
        seeked: bool = False,
        segment_index: int | None = None,
        allowed_rung_ids: Iterable[str] = (),
        upcoming_bytes: Sequence[Mapping[str, int]] = (),
        viewing: Viewing | None = None,
        latency_s: float | None = None,
        next_quality: Mapping[str, float] | None = None,
        upcoming_s: Sequence[float] = (),
        abandoned: Iterable[AbandonedDownload] = (),
        playback_rate: float | None = None,
        paused: bool = False,
    ) -> messages.DecideResponse:
        self._requests += 1
        upcoming = [
            messages.SegmentSizes(size_bytes=sizes, duration_s=duration_s)
            for sizes, duration_s in zip_longest(upcoming_bytes, upcoming_s)
        ]
        if next_quality:
            upcoming = upcoming or [messages.SegmentSizes()]
            upcoming[0].quality.update(next_quality)
        request = messages.DecideRequest(
            session_id=self.session_id,
            last_download=last_download,
            buffer_s=buffer_s,
            stall_s=stall_s,
            seeked=seeked,
            segment_index=segment_index,
            allowed_rung_ids=allowed_rung_ids,
            upcoming=upcoming,
            latency_s=latency_s,
            request_number=self._requests,
            viewing=viewing,
            abandoned=abandoned,
            playback_rate=playback_rate,
            paused=paused,
        )
        return self._stub.Decide(request, timeout=self._timeout_s)

    def check(
        self,
        rung_id: str,
        *,
        received_bytes: int,
        elapsed_s: float,
        buffer_s: float,
        total_bytes: int | None = None,
        first_byte_s: float | None = None,
        allowed_rung_ids: Iterable[str] = (),
        playback_rate: float | None = None,
        paused: bool = False,
    ) -> messages.CheckDownloadResponse:
        """Ask whether to keep a running download. Call it when a reply's `check_after_s` is up."""
        request = messages.CheckDownloadRequest(
            session_id=self.session_id,
            rung_id=rung_id,
            received_bytes=received_bytes,
            total_bytes=total_bytes,
            elapsed_s=elapsed_s,
            first_byte_s=first_byte_s,
            buffer_s=buffer_s,
            allowed_rung_ids=allowed_rung_ids,
            playback_rate=playback_rate,
            paused=paused,
        )
        return self._stub.CheckDownload(request, timeout=self._timeout_s)

    def close(
        self,
        last_download: Download | None = None,
        *,
        stall_s: float = 0.0,
        viewing: Viewing | None = None,
        ending: "messages.Ending.ValueType" = messages.ENDING_UNSPECIFIED,
        abandoned: Iterable[AbandonedDownload] = (),
    ) -> None:
        request = messages.CloseSessionRequest(
            session_id=self.session_id,
            last_download=last_download,
            stall_s=stall_s,
            viewing=viewing,
            ending=ending,
            abandoned=abandoned,
        )
        self._stub.CloseSession(request, timeout=self._timeout_s)
