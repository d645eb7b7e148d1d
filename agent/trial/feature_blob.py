"""A decision's network inputs as stored: little-endian float32 values, one part after another."""

import numpy as np

from offline_models.playback.features import ROWS, RUNG_FEATURE_COUNT, SCALAR_COUNT, Features


def pack_features(features: Features) -> bytes:
    return b"".join(part.astype("<f4").tobytes() for part in features)


def unpack_features(blob: bytes, rung_count: int) -> Features:
    values = np.frombuffer(blob, "<f4").astype(np.float32)
    ends = len(values) - np.cumsum([rung_count, rung_count * RUNG_FEATURE_COUNT, SCALAR_COUNT])
    rows, scalars, rungs, allowed = np.split(values, ends[::-1])
    return Features(
        rows.reshape(1, len(ROWS), -1),
        scalars[None],
        rungs.reshape(1, rung_count, -1),
        allowed[None] > 0,
    )
