"""The Linkwise daemon and its command line. Programs talk to it through agent.client."""

from modem_bridge.moved import keep_old_paths as _keep_old_paths

__version__ = "0.1.0"

_keep_old_paths()
