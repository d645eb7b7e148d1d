"""Studies and measurements behind docs/results.md. They read the public data sets in place."""
