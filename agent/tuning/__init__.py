"""Online tuning: the stages, the tuner process, the gate and the budget."""
