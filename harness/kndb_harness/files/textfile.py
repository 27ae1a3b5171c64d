"""The one place where a user's text file is read and decoded, and where ours are written."""

import codecs
import os
from pathlib import Path

from kndb_harness.errors import InputError

MAX_BYTES = 2 << 20
MAX_SETUP_BYTES = 512 << 20  # a schema may come with its data
_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, max_bytes: int = MAX_BYTES, lenient: bool = False) -> str:
    """UTF-8, UTF-16 or UTF-32 with any line ends, as text with LF line ends.

    If `lenient`, a byte that cannot be decoded becomes U+FFFD.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes >> 20} MiB.")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{raw[error.start]:02x} is not {encoding.upper()}. Save it as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds a NUL character, so it is not a text file.")
    return text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows: these files begin with ASCII, so every other byte is zero.
    if len(raw) >= 4 and raw[1] == raw[3] == 0 and raw[0] and raw[2]:
        return "utf-16-le"
    if len(raw) >= 4 and raw[0] == raw[2] == 0 and raw[1] and raw[3]:
        return "utf-16-be"
    return "utf-8"


def write_text(path: Path, text: str) -> None:
    """Whole or not at all: a kill or a full disk leaves the earlier file as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
