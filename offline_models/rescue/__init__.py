"""Rescue: giving up a slow download for a lower rung. The daemon and the simulator share it."""
