"""The sockets under the HTTP client: whom they may reach, and how they read."""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from itertools import chain, zip_longest
from typing import Any

import httpcore
import httpx

from agent.proxy.errors import NoAnswerError, UnplayableError
from agent.proxy.reach import Reach, reach_of
from agent.proxy.window import ReceiveWindow

# Waking for every packet would cost more CPU than all the rest of the proxy.
_READ_PAUSE_S = 0.02
_UNPAUSED_BYTES = 100_000  # of each response, so that small ones are not delayed
_NEXT_ADDRESS_AFTER_S = 0.25  # RFC 8305
_KEEP_ALIVE_S = 60.0
_WINDOW_CLAMP: int | None = getattr(socket, "TCP_WINDOW_CLAMP", None)  # Linux only
_request_reach: ContextVar[Reach] = ContextVar("request_reach")


class Network:
    """Names and addresses as the system knows them."""

    bound_window = True

    async def resolve(self, host: str, port: int) -> Sequence[str]:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        return [str(entry[4][0]) for entry in found]

    def reach_of(self, address: str) -> Reach:
        return reach_of(address)


class Transport(httpx.AsyncBaseTransport):
    """A request's extension "reach" limits it. The response's says what kind its server was."""

    def __init__(self, network: Network) -> None:
        self._backend = _Backend(network)
        self._pools: dict[str, httpcore.AsyncConnectionPool] = {}

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        url = request.url
        if url.scheme not in self._pools:
            self._pools[url.scheme] = httpcore.AsyncConnectionPool(
                ssl_context=_tls_context() if url.scheme == "https" else None,
                max_connections=64,
                keepalive_expiry=_KEEP_ALIVE_S,
                network_backend=self._backend,
            )
        _request_reach.set(request.extensions["reach"])
        target = httpcore.URL(
            scheme=url.raw_scheme, host=url.raw_host, port=url.port, target=url.raw_path
        )
        response = await self._pools[url.scheme].handle_async_request(
            httpcore.Request(
                "GET", target, headers=request.headers.raw, extensions=request.extensions
            )
        )
        return httpx.Response(
            response.status,
            headers=response.headers,
            stream=_Body(response),
            extensions={"reach": response.extensions["network_stream"].reach},
        )

    async def aclose(self) -> None:
        for pool in self._pools.values():
            await pool.aclose()


@cache
def _tls_context() -> ssl.SSLContext:
    return ssl.create_default_context()


class _Body(httpx.AsyncByteStream):
    def __init__(self, response: httpcore.Response) -> None:
        self._response = response

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self._response.aiter_stream()

    async def aclose(self) -> None:
        await self._response.aclose()


def _refusal() -> UnplayableError:
    return UnplayableError(
        f"refused, since a {_request_reach.get().name.lower()} manifest may not name an address on "
        "this machine or its private network"
    )


@contextmanager
def _socket_errors() -> Iterator[None]:
    try:
        yield
    except ssl.SSLCertVerificationError as error:
        raise UnplayableError(f"its certificate is not trusted ({error.verify_message})") from None
    except TimeoutError:
        raise NoAnswerError("no answer in time; check the connection") from None
    except OSError as error:
        raise NoAnswerError(f"cannot be reached ({error.strerror or error})") from None


class _Backend(httpcore.AsyncNetworkBackend):
    def __init__(self, network: Network) -> None:
        self._network = network
        self._round_trips_s: dict[str, float] = {}

    async def connect_tcp(
        self, host: str, port: int, timeout: float | None = None, *_: Any, **__: Any
    ) -> httpcore.AsyncNetworkStream:
        """It connects to the very address that it checked, so a name cannot change in between."""
        with _socket_errors():
            async with asyncio.timeout(timeout):
                addresses = [
                    address
                    for address in await self._network.resolve(host, port)
                    if self._network.reach_of(address) <= _request_reach.get()
                ]
                if not addresses:
                    raise _refusal()
                return await _first_to_connect(addresses, lambda address: self._open(address, port))

    async def _open(self, address: str, port: int) -> "_Stream":
        began_s = time.monotonic()
        reader, writer = await asyncio.open_connection(address, port, limit=2**20)
        # The least so far, since a later handshake may have waited in our own queue.
        took_s = time.monotonic() - began_s
        round_trip_s = min(took_s, self._round_trips_s.get(address, took_s))
        self._round_trips_s[address] = round_trip_s
        window = ReceiveWindow(round_trip_s) if self._network.bound_window else None
        return _Stream(reader, writer, self._network.reach_of(address), window)


async def _first_to_connect(
    addresses: Sequence[str], connect: Callable[[str], Awaitable["_Stream"]]
) -> "_Stream":
    """Staggered attempts that alternate between IPv6 and IPv4, in case one of them is broken."""
    preferred = [one for one in addresses if (":" in one) == (":" in addresses[0])]
    others = [one for one in addresses if one not in preferred]
    waiting = [one for one in chain(*zip_longest(preferred, others)) if one]
    attempts: set[asyncio.Future[_Stream]] = set()
    try:
        while True:
            if waiting:
                attempts.add(asyncio.ensure_future(connect(waiting.pop(0))))
            done, attempts = await asyncio.wait(
                attempts, timeout=_NEXT_ADDRESS_AFTER_S, return_when=asyncio.FIRST_COMPLETED
            )
            if streams := [attempt.result() for attempt in done if not attempt.exception()]:
                for spare in streams[1:]:
                    await spare.aclose()
                return streams[0]
            if not attempts and not waiting:
                return done.pop().result()  # raises the error
    finally:
        for attempt in attempts:
            attempt.cancel()


class _Stream(httpcore.AsyncNetworkStream):
    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        reach: Reach,
        window: ReceiveWindow | None,
    ) -> None:
        self.reach = reach
        self._reader, self._writer, self._window = reader, writer, window
        self._tcp: Any = writer.transport  # stays the plain one under TLS
        self._drained, self._response_bytes = False, 0

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        if self._drained and self._response_bytes > _UNPAUSED_BYTES and self._tcp.is_reading():
            self._tcp.pause_reading()
            try:
                await asyncio.sleep(_READ_PAUSE_S)
            finally:
                self._tcp.resume_reading()
        with _socket_errors():
            async with asyncio.timeout(timeout):
                data = await self._reader.read(max_bytes)
        self._drained = len(data) < max_bytes
        self._response_bytes += len(data)
        bound_bytes = self._window and self._window.bound_bytes(len(data), time.monotonic())
        if bound_bytes and _WINDOW_CLAMP:
            with suppress(OSError):  # the socket has closed, and the next read will say so
                self._tcp.get_extra_info("socket").setsockopt(
                    socket.IPPROTO_TCP, _WINDOW_CLAMP, min(bound_bytes, 2**30)
                )
        return data

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:
        if self.reach > _request_reach.get():  # a kept connection that another manifest opened
            raise _refusal()
        self._response_bytes = 0
        if self._window:
            self._window.restart()
        with _socket_errors():
            self._writer.write(buffer)
            await self._writer.drain()

    async def start_tls(
        self,
        ssl_context: ssl.SSLContext,
        server_hostname: str | None = None,
        timeout: float | None = None,
    ) -> httpcore.AsyncNetworkStream:
        with _socket_errors():
            await self._writer.start_tls(
                ssl_context, server_hostname=server_hostname, ssl_handshake_timeout=timeout
            )
        return self

    async def aclose(self) -> None:
        self._tcp.abort()

    def get_extra_info(self, info: str) -> Any:
        if info == "is_readable":  # the pool's way to ask whether an idle connection has closed
            return self._reader.at_eof() or self._tcp.is_closing()
        return self._writer.get_extra_info(info)
