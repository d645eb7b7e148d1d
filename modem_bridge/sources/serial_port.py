"""A modem's serial port, opened when first needed and again after any failure."""

import contextlib
import errno
import termios
from collections.abc import Iterator

import serial

from modem_bridge.errors import InputError

_DEFAULT_BAUD = 115_200  # USB modems ignore it
_READ_WAIT_S = 0.05
_REMEDIES = {
    errno.ENOENT: "no such port; plug the modem in, or see `linkwise doctor`",
    errno.EACCES: "permission denied; join the group that owns the port (usually dialout)",
    errno.EBUSY: "another program holds it, usually ModemManager; see docs/modems.md",
    errno.EAGAIN: "another program has locked it; stop that program",
}


class SerialPort:
    def __init__(self, argument: str) -> None:
        """`argument` is PATH or PATH@BAUD."""
        self.path, _, baud = argument.partition("@")
        if not self.path or not ((baud.isascii() and baud.isdigit() and int(baud)) or not baud):
            raise InputError(f"source: got the port {argument!r}; give PATH or PATH@BAUD")
        self._baud = int(baud or _DEFAULT_BAUD)
        self._port: serial.Serial | None = None

    @property
    def is_open(self) -> bool:
        return self._port is not None

    @contextlib.contextmanager
    def in_use(self) -> Iterator[serial.Serial]:
        """Any failure inside closes the port and comes out as an OSError with its remedy."""
        try:
            if self._port is None:
                self._port = serial.Serial(
                    self.path, self._baud, timeout=_READ_WAIT_S, write_timeout=1, exclusive=True
                )
            yield self._port
        except (OSError, termios.error) as error:
            self.close()
            remedy = _REMEDIES.get(getattr(error, "errno", None) or 0, error)
            raise OSError(f"{self.path}: {remedy}") from error

    def close(self) -> None:
        port, self._port = self._port, None
        if port:
            with contextlib.suppress(OSError):
                port.close()
