"""What a listener needs before other machines may reach it: TLS, and a token on every call."""

import hmac
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import grpc

from agent.settings import TlsSettings
from modem_bridge.errors import InputError
from modem_bridge.text import read_bytes, read_text

MIN_TOKEN_LENGTH = 16
_MAX_FILE_BYTES = 2**20


def server_credentials(settings: TlsSettings) -> grpc.ServerCredentials:
    import ssl

    key, chain = (
        read_bytes(path, _MAX_FILE_BYTES) for path in (settings.key, settings.certificate)
    )
    try:  # gRPC would only say that it cannot bind
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.certificate, settings.key, password="")
    except ssl.SSLError as error:
        raise InputError(
            f"tls: {settings.certificate} and {settings.key} are not a PEM certificate and its "
            "unencrypted key; make them again"
        ) from error
    return grpc.ssl_server_credentials([(key, chain)])


class TokenCheck(grpc.ServerInterceptor):
    def __init__(self, token_file: Path) -> None:
        token = read_text(token_file, _MAX_FILE_BYTES).strip()
        if len(token) < MIN_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
            raise InputError(
                f"tls.token_file: {token_file} must hold one line of {MIN_TOKEN_LENGTH} or more "
                "ASCII characters; make one with `openssl rand -hex 32`"
            )
        self._expected = f"Bearer {token}".encode()

    def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Any],
        details: grpc.HandlerCallDetails,
    ) -> Any:
        given = dict(details.invocation_metadata).get("authorization", "")
        if hmac.compare_digest(str(given).encode(), self._expected):
            return continuation(details)
        # As a stream, it is refused before any message is read.
        return grpc.stream_stream_rpc_method_handler(_refuse)


def _refuse(_: object, context: grpc.ServicerContext) -> NoReturn:
    context.abort(grpc.StatusCode.UNAUTHENTICATED, "authorization: give `Bearer` and the token")
