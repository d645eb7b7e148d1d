"""A simulated player streaming through the real daemon, and what tuning gained it."""

from agent.replay.life import Replay, run_replay
from agent.replay.player import Timeline
from agent.tuning.episodes import simulate_from

__all__ = ["Replay", "Timeline", "run_replay", "simulate_from"]
