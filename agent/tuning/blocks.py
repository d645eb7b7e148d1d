"""History is cut into blocks by time, and every third block is kept from training for the gate."""

BLOCK_S = 60.0
HELD_OUT_EVERY = 3


def block_at(history_s: float) -> int:
    return int(history_s // BLOCK_S)


def is_held_out(block: int) -> bool:
    return block % HELD_OUT_EVERY == HELD_OUT_EVERY - 1
