"""The store of decisions and their outcomes."""
