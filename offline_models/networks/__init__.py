"""The torch networks and their export. Never imported by the serving process."""
