"""Live streams: a rung and a target buffer are chosen together."""
