"""Live readers of link samples, one file each, and replay."""
