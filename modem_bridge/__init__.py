"""What is the link doing? Live sources and recorded traces."""

from modem_bridge.moved import keep_old_paths as _keep_old_paths

_keep_old_paths()
