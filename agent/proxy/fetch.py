"""HTTP on behalf of a manifest: redirects, cookies, byte ranges, the user's headers and limits."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from urllib.parse import urljoin

import httpcore
import httpx

from agent import __version__
from agent.proxy.errors import StreamError, UnplayableError
from agent.proxy.reach import Reach
from agent.proxy.transport import Network, Transport

MAX_MANIFEST_BYTES = 16 * 2**20
MAX_SEGMENT_BYTES = 128 * 2**20
MAX_REDIRECTS = 10
_TIMEOUT_S = 10.0  # of silence
_DENIED = (401, 403)


@dataclass(frozen=True, slots=True)
class Base:
    """What a manifest's addresses are relative to, and how far they may reach."""

    url: str
    reach: Reach

    def join(self, reference: str) -> "Base":
        try:
            return Base(urljoin(self.url, reference.strip()), self.reach)
        except ValueError:
            raise UnplayableError(f"{reference[:60]!r} is no valid address") from None


@dataclass(frozen=True, slots=True)
class Resource:
    base: Base
    reference: str = ""
    byte_range: range | None = None


@dataclass
class Progress:
    started_s: float = field(default_factory=time.monotonic)
    first_byte_s: float | None = None  # after the start
    received_bytes: int = 0
    total_bytes: int | None = None
    ended_s: float | None = None

    @property
    def elapsed_s(self) -> float:
        return (self.ended_s or time.monotonic()) - self.started_s


@dataclass(frozen=True)
class Fetched:
    content: bytes
    base: Base  # after redirects
    date: str | None  # the server's clock


def parse_url(text: str) -> httpx.URL:
    try:
        url = httpx.URL(text)
        valid = url.scheme in ("http", "https") and url.host and 0 < (url.port or 80) < 2**16
    except (httpx.InvalidURL, ValueError):
        valid = False
    if not valid:
        raise UnplayableError(
            f"{text.partition('?')[0][:80]!r} is no HTTP(S) address; Linkwise fetches nothing else"
        )
    return url


def describe(url: httpx.URL) -> str:
    """Enough to recognise, without the path, query or password, which may be secret."""
    name = url.raw_path.decode().partition("?")[0].rpartition("/")[2][:60]
    return f"{name or '/'} at {url.netloc.decode()}"


class Fetcher:
    """It ignores proxy variables: through a proxy it could not check whom it reaches."""

    def __init__(
        self, first_url: str, headers: Sequence[tuple[str, str]], network: Network
    ) -> None:
        self._first = parse_url(first_url)
        self._user_headers = httpx.Headers(headers, encoding="utf-8")
        self._needs_first_query = False
        self._client = httpx.AsyncClient(
            transport=Transport(network),
            headers={"User-Agent": f"linkwise/{__version__}", "Accept-Encoding": "gzip"},
            timeout=_TIMEOUT_S,
            trust_env=False,
        )

    async def aclose(self) -> None:
        await self._client.aclose()

    async def get(
        self,
        resource: Resource,
        limit_bytes: int,
        progress: Progress | None = None,
        *,
        text: bool = False,
    ) -> Fetched:
        """With `text`, a body that starts out binary is cut short, since it may never end."""
        progress = progress or Progress()
        url, reach = parse_url(resource.base.join(resource.reference).url), resource.base.reach
        try:
            for _ in range(MAX_REDIRECTS + 1):
                response = await self._send_signed(url, reach, resource.byte_range)
                try:
                    reach = min(reach, response.extensions["reach"])
                    if not response.has_redirect_location:
                        content = await _read(
                            response, resource.byte_range, limit_bytes, progress, text
                        )
                        return Fetched(content, Base(str(url), reach), response.headers.get("date"))
                    url = parse_url(Base(str(url), reach).join(response.headers["location"]).url)
                    if response.headers.get("content-length") == "0":
                        await response.aread()  # keeps the connection
                finally:
                    await response.aclose()
            raise StreamError(f"over {MAX_REDIRECTS} redirects")
        except StreamError as error:
            raise type(error)(f"{describe(url)}: {error}") from None
        except (httpcore.ProtocolError, httpcore.TimeoutException, httpx.HTTPError) as error:
            raise StreamError(f"{describe(url)}: a broken answer ({error!s:.100})") from None
        except (httpx.InvalidURL, UnicodeError):
            raise UnplayableError(f"{describe(url)}: it leads to no valid address") from None

    def _is_first_host(self, url: httpx.URL) -> bool:
        first = self._first
        upgraded = url.scheme == "https" and url.port is None
        same_place = (url.host, url.port) == (first.host, first.port)
        return same_place and (url.scheme == first.scheme or upgraded)

    async def _send_signed(
        self, url: httpx.URL, reach: Reach, byte_range: range | None
    ) -> httpx.Response:
        """Some servers sign the manifest's address, and expect that query on all that it names."""
        if url.query or not self._first.query or not self._is_first_host(url):
            return await self._send(url, reach, byte_range)
        if not self._needs_first_query:
            response = await self._send(url, reach, byte_range)
            if response.status_code not in _DENIED:
                return response
            await response.aclose()
        response = await self._send(url.copy_with(query=self._first.query), reach, byte_range)
        self._needs_first_query = response.status_code not in _DENIED
        return response

    async def _send(self, url: httpx.URL, reach: Reach, byte_range: range | None) -> httpx.Response:
        request = self._client.build_request("GET", url, extensions={"reach": reach})
        if self._is_first_host(url):
            cookies = [one.get("cookie") for one in (self._user_headers, request.headers)]
            request.headers.update(self._user_headers)
            if all(cookies):
                request.headers["Cookie"] = "; ".join(cookies)
        if byte_range is not None:
            request.headers["Range"] = f"bytes={byte_range.start}-{byte_range.stop - 1}"
            request.headers["Accept-Encoding"] = "identity"
        return await self._client.send(request, stream=True)


async def _read(
    response: httpx.Response,
    byte_range: range | None,
    limit_bytes: int,
    progress: Progress,
    text: bool,
) -> bytes:
    _check_status(response)
    progress.first_byte_s = progress.elapsed_s
    length = response.headers.get("content-length", "")
    progress.total_bytes = int(length) if length.isdecimal() else None
    skip_bytes, stop_bytes = 0, None
    if byte_range is not None:
        sent = re.match(r"bytes (\d{1,19})-", response.headers.get("content-range", ""))
        skip_bytes = byte_range.start - (int(sent[1]) if sent else 0)
        progress.total_bytes = skip_bytes + len(byte_range)
        if skip_bytes < 0:
            raise StreamError("the server sent another range than was asked for")
        if response.status_code != 206:  # it sends the whole file
            stop_bytes = progress.total_bytes
    too_large = StreamError(f"larger than the limit of {limit_bytes / 2**20:.3g} MB")
    if not text and (progress.total_bytes or 0) > limit_bytes:
        raise too_large
    content = bytearray()
    async for piece in response.aiter_bytes():
        content += piece
        progress.received_bytes = len(content)
        if text and b"\0\0" in content[:1024]:
            break
        if max(len(content), progress.total_bytes or 0) > limit_bytes:
            raise too_large
        if stop_bytes is not None and len(content) >= stop_bytes:
            break
    progress.ended_s = time.monotonic()
    return bytes(memoryview(content)[skip_bytes:stop_bytes])


def _check_status(response: httpx.Response) -> None:
    if response.status_code not in (200, 203, 206):
        remedy = "; the address may have expired, or need a --header"
        raise StreamError(
            f"HTTP {response.status_code} {httpx.codes.get_reason_phrase(response.status_code)}"
            + remedy * (response.status_code in _DENIED)
        )
    # Layers of compression multiply, so one small read could fill the memory.
    if "," in response.headers.get("content-encoding", ""):
        raise StreamError("it is compressed more than once")
