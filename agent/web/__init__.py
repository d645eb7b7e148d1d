"""The web port: who may use it, the dashboard, the metrics and the player adapters."""
