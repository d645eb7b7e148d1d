"""Searches that know the link's future: the `plan` yardstick, and teachers for imitation."""
