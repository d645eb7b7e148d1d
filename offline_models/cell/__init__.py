"""Many viewers on one radio network: the channel, its schedulers, and the players on it."""
