"""Finding a device's modems, advising on them, and describing them in a bug report."""
