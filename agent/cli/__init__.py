"""The command line, one file per command. Commands import their heavy parts only when run."""
