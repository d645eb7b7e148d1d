"""The one exception that means "the caller can fix this"."""


class InputError(ValueError):
    """Bad input. The message names the file or field, the cause and the remedy."""
