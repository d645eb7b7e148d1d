"""Downloading a segment with what it needs to be read: its init section and its key."""

import asyncio
from collections import OrderedDict
from typing import NamedTuple

from agent.proxy.errors import StreamError
from agent.proxy.fetch import MAX_SEGMENT_BYTES, Fetcher, Progress, Resource
from agent.proxy.tracks import Key, Segment

MAX_INIT_BYTES = 4 * 2**20
_KEY_BYTES = 16
_KEPT_RESOURCES = 64


class Loaded(NamedTuple):
    init: bytes
    content: bytes


class SegmentLoader:
    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher = fetcher
        self._kept: OrderedDict[Resource, bytes] = OrderedDict()

    async def load(self, segment: Segment, progress: Progress | None = None) -> Loaded:
        """`progress` follows the segment alone. The small parts come beside it, and are kept."""
        media = asyncio.create_task(
            self._fetcher.get(segment.resource, MAX_SEGMENT_BYTES, progress)
        )
        try:
            await asyncio.sleep(0)  # the segment gets the connection that is already up to speed
            init = await self._small(segment.init) if segment.init else b""
            # A key tag that follows the map tag does not cover it, and the parser hides the order.
            if init[4:8] != b"ftyp" and not (init[:1] == b"G" and len(init) % 188 == 0):
                init = await self._decrypted(init, segment.init_key)
            if segment.key:
                await self._small(segment.key.resource)
            return Loaded(init, await self._decrypted((await media).content, segment.key))
        finally:
            media.cancel()
            await asyncio.gather(media, return_exceptions=True)

    def forget(self, segment: Segment) -> None:
        """After a failure, since the fault may lie in a part that was kept."""
        for resource in (segment.init, segment.key and segment.key.resource):
            if resource:
                self._kept.pop(resource, None)

    async def _small(self, resource: Resource) -> bytes:
        content = self._kept.pop(resource, None)
        if content is None:
            content = (await self._fetcher.get(resource, MAX_INIT_BYTES)).content
        self._kept[resource] = content
        if len(self._kept) > _KEPT_RESOURCES:
            self._kept.popitem(last=False)
        return content

    async def _decrypted(self, content: bytes, key: Key | None) -> bytes:
        if key is None or not content:
            return content
        from cryptography.hazmat.primitives import ciphers, padding  # few streams need it

        secret = await self._small(key.resource)
        if len(secret) != _KEY_BYTES:
            raise StreamError(f"the key has {len(secret)} bytes, not {_KEY_BYTES}")
        cipher = ciphers.Cipher(ciphers.algorithms.AES(secret), ciphers.modes.CBC(key.iv))
        decryptor, unpadder = cipher.decryptor(), padding.PKCS7(128).unpadder()
        try:
            padded = decryptor.update(content) + decryptor.finalize()
            return unpadder.update(padded) + unpadder.finalize()
        except ValueError:
            raise StreamError("a segment cannot be decrypted with its key") from None
