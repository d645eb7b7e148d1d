"""Training methods and the parts they share. Never imported by the serving process."""
