"""Each paper's own learner. The shipped recipe is `training/ppo.py`."""
