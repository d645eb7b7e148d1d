"""History is cut into blocks by time. A block is the unit in which columns are judged."""

BLOCK_S = 60.0
HELD_OUT_EVERY = 3
_JUST_BEFORE_S = 1e-6


def block_at(history_s: float) -> int:
    return int(history_s // BLOCK_S)


def just_before(block: int) -> float:
    """The last history time of the block before. Spans of history run (from, to]."""
    return block * BLOCK_S - _JUST_BEFORE_S


def whole_blocks_by(history_s: float) -> int:
    """How many blocks have ended by this time, which may come from `just_before`."""
    return block_at(history_s + 2 * _JUST_BEFORE_S)


def is_held_out(block: int) -> bool:
    """A fixed split of a history, for studies. The daemon judges on what follows its training."""
    return block % HELD_OUT_EVERY == HELD_OUT_EVERY - 1
