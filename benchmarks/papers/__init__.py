"""One study for each paper. docs/papers/ has their results."""
