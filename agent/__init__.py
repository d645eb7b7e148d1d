"""The Linkwise daemon and its command line. Programs talk to it through agent.client."""

__version__ = "0.1.0"
