"""The segment-level simulator: links made from traces, and many players side by side."""
