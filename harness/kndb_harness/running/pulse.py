"""What the kernel knows of a backend, which is far cheaper to ask than the server. Only Linux tells."""

import contextlib
import os


class Pulse:
    def __init__(self, pid: int) -> None:
        self._files: list[int] = []
        with contextlib.suppress(OSError):
            for name in ("stat", "schedstat"):
                self._files.append(os.open(f"/proc/{pid}/{name}", os.O_RDONLY))

    def is_working(self) -> bool:
        """Whether it is on a core or wants one, and so is not blocked."""
        return self._read(0).rpartition(b") ")[2].startswith(b"R")

    def sleep(self) -> bytes:
        """Names its present sleep: the answer is the same until it has woken. Empty if that is unknown."""
        if not self._read(0).rpartition(b") ")[2].startswith(b"S"):
            return b""
        times = self._read(1)
        return b"" if times.startswith(b"0 ") else times

    def close(self) -> None:
        while self._files:
            os.close(self._files.pop())

    def _read(self, which: int) -> bytes:
        try:
            return os.pread(self._files[which], 100, 0)
        except (OSError, IndexError):
            return b""
