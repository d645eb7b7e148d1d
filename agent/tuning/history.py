"""The rolling window of real downloads, turned back into a trace that can be replayed.

The link does not depend on our choices, so any policy can be played over what was measured.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from agent.store.queries import read_outcomes as read_outcomes  # programs import it from here
from agent.store.records import OutcomeRow
from agent.stream_description import StreamDescription
from agent.tuning.blocks import block_at, is_held_out
from agent.tuning.episodes import DeviceSampler
from agent.tuning.measured_link import Measured, link_by_block
from agent.tuning.seen_streams import seen_streams
from agent.tuning.stream_kinds import StreamKind, sort_into_kinds
from modem_bridge.sample import COUNTER_FIELD
from modem_bridge.traces.trace import Trace, join_traces
from offline_models.playback.link_summary import LINK_FIELDS, RADIO_FIELDS
from offline_models.playback.stream import DEFAULT_QUEUE_KB, MBIT_PER_KB, Stream
from offline_models.training.scenarios import EpisodeSampler, Scenario


@dataclass(frozen=True)
class History:
    blocks: Mapping[int, Trace]
    descriptions: Sequence[StreamDescription]
    streams: Sequence[Stream]  # the same, with the sizes and delays that were seen
    link_fields: Sequence[str]
    kinds: Sequence[StreamKind] = ()  # one for each description
    lived_qoe: Mapping[int, float] = field(default_factory=dict)  # per segment, by block

    @property
    def training_blocks(self) -> list[int]:
        """Two thirds of the blocks, for a study that scores on the rest."""
        return [block for block in self.blocks if not is_held_out(block)]

    @property
    def is_live(self) -> bool:
        return self.descriptions[0].live

    @property
    def streams_by_kind(self) -> list[Sequence[Stream]]:
        each = len(self.streams) // len(self.kinds)
        return [self.streams[first : first + each] for first in range(0, len(self.streams), each)]

    def trace(self, blocks: Iterable[int]) -> Trace:
        return join_traces([self.blocks[block] for block in blocks], "history")

    def scenarios(self, blocks: Iterable[int], rate_jitter: float) -> list[Scenario]:
        """One for each kind of stream, over these blocks joined into one looping trace."""
        traces = [self.trace(blocks)]
        return [
            Scenario(
                traces,
                streams,
                kind.weight,
                self.link_fields,
                link_share=1,
                field_share=1,
                rate_jitter=rate_jitter,
            )
            for kind, streams in zip(self.kinds, self.streams_by_kind, strict=True)
        ]

    def sampler(self, blocks: Iterable[int], rate_jitter: float) -> EpisodeSampler:
        return DeviceSampler(self.scenarios(blocks, rate_jitter))


def build_history(
    outcomes: Sequence[tuple[Measured, StreamDescription]],
    played: Sequence[tuple[StreamDescription, int]] = (),
    queue_kb: float | None = None,
) -> History:
    """`played` is all that the device has played, on any network; by default, only these."""
    rows, queue_kb = [row for row, _ in outcomes], queue_kb or DEFAULT_QUEUE_KB
    segments = [(row, stream) for row, stream in outcomes if isinstance(row, OutcomeRow)]
    seen = Counter(description for _, description in outcomes)
    live = {description.live for description in seen}
    kinds = sort_into_kinds([each for each in played if each[0].live in live] or seen.items())
    lived: defaultdict[int, list[float]] = defaultdict(list)
    for row, _ in segments:
        if row.qoe is not None:
            lived[block_at(row.history_s or 0)].append(row.qoe)
    has_counter = 2 * sum(COUNTER_FIELD in row.link_samples for row in rows) > len(rows)
    return History(
        link_by_block(rows, queue_kb * MBIT_PER_KB),
        [kind.description for kind in kinds],
        [stream for kind in kinds for stream in seen_streams(kind, segments, queue_kb)],
        LINK_FIELDS if has_counter else RADIO_FIELDS,
        kinds,
        {block: float(np.mean(qoe)) for block, qoe in lived.items()},
    )
