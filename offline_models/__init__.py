"""What should a player do about the link? No sockets, and no wall clock in a decision."""

import os as _os

from modem_bridge.moved import keep_old_paths as _keep_old_paths

# ONNX Runtime reads this once, on import. Without it, it keeps a device id and a queue of events
# for upload under the home folder. Every import of it is below this package, and children inherit.
_os.environ["ORT_DISABLE_TELEMETRY"] = "1"

_keep_old_paths()
