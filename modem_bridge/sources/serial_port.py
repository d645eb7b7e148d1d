"""A modem's port, opened when first needed and again after any failure."""

import contextlib
import errno
import os
import select
import stat
import termios
from collections.abc import Iterator

import serial

from modem_bridge.errors import InputError

_DEFAULT_BAUD = 115_200  # USB modems ignore it
_READ_WAIT_S = 0.05
_READ_BYTES = 65_536
_MAX_STALE_READS = 64
_NO_TERMINAL = (errno.ENOTTY, errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS)
_REMEDIES = {
    errno.ENOENT: "no such port; plug the modem in, or see `linkwise doctor`",
    errno.EACCES: "permission denied; `linkwise doctor` names the group or udev rule",
    errno.EBUSY: "another program holds it, usually ModemManager; see docs/modems.md",
    errno.EAGAIN: "another program has locked it; stop that program",
}


class _Port(serial.Serial):
    """Also opens the plain character devices of PCIe modems, which have no line to set up."""

    fd: int

    def _reconfigure_port(self, force_update: bool = False) -> None:
        if not stat.S_ISCHR(os.fstat(self.fd).st_mode):
            raise OSError("not a device; name the modem's port")
        try:
            super()._reconfigure_port(force_update)  # type: ignore[misc]
        except (serial.SerialException, termios.error) as error:
            # The lock is taken first, so a device without a line is held by now.
            cause = error if isinstance(error, termios.error) else error.__context__
            if not isinstance(cause, termios.error) or cause.args[0] not in _NO_TERMINAL:
                raise

    def _reset_input_buffer(self) -> None:
        """Reads it empty, since a PCIe modem's port refuses or ignores a request to flush."""
        for _ in range(_MAX_STALE_READS):
            if not select.select([self.fd], [], [], 0)[0] or not os.read(self.fd, _READ_BYTES):
                return


def read_waiting(port: serial.Serial, wait_s: float) -> bytes:
    """What has come in, after waiting this long at most for its first byte."""
    if not select.select([port], [], [], max(wait_s, 0))[0]:
        return b""
    try:
        content = os.read(port.fileno(), _READ_BYTES)
    except BlockingIOError:
        return b""
    if not content:
        raise OSError("the device has gone, or another program reads it too")
    return content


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
                self._port = _Port(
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
