"""What should a player do about the link? No sockets, and no wall clock in a decision."""

from modem_bridge.moved import keep_old_paths as _keep_old_paths

_keep_old_paths()
