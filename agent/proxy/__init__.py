"""A loopback proxy that shows a player one rendition and fills it from the rungs the daemon names.

Its interface is the commands `play` and `proxy`. Nothing here is for other programs to import.
"""
