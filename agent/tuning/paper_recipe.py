"""The paper's own online recipe: one step on the latest q real transitions at every stage.

It learns slowly and can do harm (docs/papers/ea3c.md), so it is not the default, and the gate still
stands before it.
"""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from agent.store.feature_blob import unpack_features
from agent.store.queries import read_scored_choices
from agent.stream_description import StreamDescription
from agent.tuning.jobs import Job
from offline_models.card import NetworkShape
from offline_models.playback.stream import StreamBatch
from offline_models.training.column import ColumnTrainer
from offline_models.training.papers.otp import Transition, learn_from


def train(
    trainer: ColumnTrainer, job: Job, from_s: float, rng: np.random.Generator
) -> Iterator[None]:
    latest: deque[Transition] = deque(maxlen=job.settings.start_stage)
    for transition in _transitions(job, from_s, trainer.network.shape):
        latest.append(transition)
        learn_from(trainer, latest, rng)
        yield


def _transitions(job: Job, from_s: float, shape: NetworkShape) -> Iterator[Transition]:
    rows = read_scored_choices(
        job.store, job.network, from_s, job.history_to_s, shape.input_version
    )
    for (session, number, state, rung, qoe, _, stream), following in pairwise(rows):
        if following[:2] != (session, number + 1):
            continue
        streams = StreamBatch([StreamDescription.model_validate_json(stream).to_stream()])
        rung_count = int(streams.rung_count[0])
        if not len(state) == len(following[2]) == _packed_bytes(shape, rung_count):
            continue  # logged by a model with other inputs
        before, after = (
            unpack_features(s, rung_count, shape.layout) for s in (state, following[2])
        )
        if before.allowed[0, rung]:
            unit = float(streams.qoe_unit[0])
            yield Transition(before, rung, float(qoe - streams.utility[0, 0]) / unit, after, unit)


def _packed_bytes(shape: NetworkShape, rung_count: int) -> int:
    layout = shape.layout
    per_rung = layout.action_features + 1  # and whether it was allowed
    return 4 * (layout.rows * shape.history_length + layout.scalars + rung_count * per_rung)
