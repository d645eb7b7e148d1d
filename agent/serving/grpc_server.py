"""The gRPC front end: a thin wrapper around the controller."""

import ipaddress
import logging
import os
import socket
import stat
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import grpc

from agent.protocol import linkwise_pb2 as pb
from agent.protocol.linkwise_pb2_grpc import add_LinkwiseServicer_to_server
from agent.serving.call_pool import CallPool
from agent.serving.controller import Controller
from agent.serving.introspection import Introspection
from agent.serving.remote_access import TokenCheck, server_credentials
from agent.serving.requests import MAX_MESSAGE_BYTES
from agent.serving.session_table import OverLimitError, UnknownSessionError
from agent.settings import TlsSettings
from agent.state_dir import MAX_SOCKET_PATH_BYTES, URI_SEPARATORS
from modem_bridge.errors import InputError

_log = logging.getLogger(__name__)
SERVICE_NAME = pb.DESCRIPTOR.services_by_name["Linkwise"].full_name
_STOP_GRACE_S = 1.0
_STATUS_CODES = {
    InputError: grpc.StatusCode.INVALID_ARGUMENT,
    UnknownSessionError: grpc.StatusCode.NOT_FOUND,
    OverLimitError: grpc.StatusCode.RESOURCE_EXHAUSTED,
}


_Request = TypeVar("_Request")
_Reply = TypeVar("_Reply")


def _with_status_codes(
    method: Callable[[_Request], _Reply],
) -> Callable[[_Request, grpc.ServicerContext], _Reply]:
    def call(request: _Request, context: grpc.ServicerContext) -> _Reply:
        try:
            return method(request)
        except tuple(_STATUS_CODES) as error:
            context.abort(_STATUS_CODES[type(error)], str(error))

    return call


class _Servicer:
    def __init__(self, controller: Controller) -> None:
        self.OpenSession = _with_status_codes(controller.open_session)
        self.Decide = _with_status_codes(controller.decide)
        self.CheckDownload = _with_status_codes(controller.check_download)
        self.CloseSession = _with_status_codes(controller.close_session)
        self.PushLinkSamples = _with_status_codes(controller.push_link_samples)
        self.GetStatus = _with_status_codes(controller.get_status)
        self.ControlTuning = _with_status_codes(controller.control_tuning)


class GrpcServer:
    def __init__(
        self, controller: Controller, address: str, tls: TlsSettings | None = None
    ) -> None:
        self._credentials = server_credentials(tls) if tls else None
        self._pool = CallPool()
        self._server = grpc.server(
            self._pool,  # type: ignore[arg-type]
            interceptors=[TokenCheck(tls.token_file)] if tls else None,
            # With port reuse, a second daemon would silently take half of the calls.
            options=[
                ("grpc.so_reuseport", 0),
                ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
            ],
        )
        add_LinkwiseServicer_to_server(_Servicer(controller), self._server)  # type: ignore[arg-type]
        self._introspection = Introspection(self._server, self._pool, SERVICE_NAME)
        try:
            self.address = self._bind(address)
        except RuntimeError as error:
            raise InputError(
                f"listen: cannot bind {address}; it is in use or its folder is missing"
            ) from error
        self._pool.start()
        self._server.start()

    def _bind(self, address: str) -> str:
        if self._credentials:
            host, _, port = address.rpartition(":")
            if not (host and port.isdecimal() and int(port) <= 65_535):
                raise InputError(f"listen: got {address!r}; with tls, give HOST:PORT")
            return f"{host}:{self._server.add_secure_port(address, self._credentials)}"
        if not address.startswith(("unix:", "/", ".")):
            host = _loopback_host(address)
            return f"{host}:{self._server.add_insecure_port(address)}"
        path = Path(address.removeprefix("unix:").removeprefix("//")).absolute()
        _check_socket_is_free(path)
        if marks := set(str(path)) & URI_SEPARATORS:  # other kinds of client may still connect
            _log.warning(
                "listen: Linkwise's own clients cannot reach %s, as gRPC misreads its %r; "
                "choose another path",
                path,
                min(marks),
            )
        # The mask is set around the bind so that the socket is never open to other users.
        previous_mask = os.umask(0o177)
        try:
            self._server.add_insecure_port(f"unix:{path}")
        finally:
            os.umask(previous_mask)
        return f"unix:{path}"

    def close(self) -> None:
        self._introspection.announce_stop()
        self._server.stop(_STOP_GRACE_S).wait()
        self._pool.shutdown()


def _loopback_host(address: str) -> str:
    host, _, port = address.rpartition(":")
    try:
        is_loopback = host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
        if is_loopback and 0 <= int(port) <= 65_535:
            return host
    except ValueError:
        pass
    raise InputError(
        f"listen: got {address!r}; give unix:PATH or a loopback address such as 127.0.0.1:50051. "
        "Any other needs TLS and a token; see [tls] in docs/settings.md"
    )


def _check_socket_is_free(path: Path) -> None:
    """gRPC replaces an existing socket without asking, even one that is in use."""
    if len(os.fsencode(path)) > MAX_SOCKET_PATH_BYTES:
        raise InputError(
            f"listen: {path} is over {MAX_SOCKET_PATH_BYTES} bytes; use a shorter path"
        )
    if not path.exists():
        return
    if not stat.S_ISSOCK(path.stat().st_mode):
        raise InputError(f"listen: {path} exists and is not a socket; choose another path")
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(str(path)) == 0:
            raise InputError(f"listen: {path} is in use; stop that program or choose another path")
