"""The device's log: its schema, its migrations, and all the SQL. See docs/storage.md."""

from agent.store.reading import open_for_reading
from agent.store.writer import MODEL_REFRESH_S, Store

__all__ = ["MODEL_REFRESH_S", "Store", "open_for_reading"]
