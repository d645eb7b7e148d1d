"""The kinds of stream that a device plays. Each is replayed over all of its history."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from agent.stream_description import StreamDescription

MAX_KINDS = 6


@dataclass(frozen=True)
class StreamKind:
    """Streams that are like one another, such as the videos of one service."""

    description: StreamDescription  # the first of its kind, so that the key is stable
    downloads: Counter[StreamDescription]

    @property
    def key(self) -> str:
        return hashlib.sha256(self.description.model_dump_json().encode()).hexdigest()[:8]

    @property
    def weight(self) -> float:
        """By the root of its viewing: a rare kind is still learnt, and cannot take over."""
        return math.sqrt(self.downloads.total())


def sort_into_kinds(played: Iterable[tuple[StreamDescription, int]]) -> list[StreamKind]:
    """Takes streams with their numbers of downloads, oldest first. The most watched kind leads."""
    kinds: list[StreamKind] = []
    for description, downloads in played:
        kind = next((kind for kind in kinds if description.is_like(kind.description)), None)
        if kind is None:
            kinds.append(kind := StreamKind(description, Counter()))
        kind.downloads[description] += downloads
    return sorted(kinds, key=lambda kind: -kind.weight)[:MAX_KINDS]
