"""Open users' text files, in whatever encoding they were saved. Every reader starts here.

The code page of a file that is not Unicode is not detected. Our files have only a few words that
are not ASCII, and on those charset-normalizer is wrong about half the time, Western ones included.
"""

import codecs
import stat
from pathlib import Path
from typing import TextIO

from dsprt.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"\x1f\x8b": "compressed. Unpack it",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("dsprt.windows-1252", _as_windows_1252)


def open_text(path: Path, max_bytes: int, encoding: str | None = None) -> TextIO:
    """Open a file for reading, with any line ending.

    A byte-order mark decides the encoding, and so do the zero bytes that show UTF-16 without one.
    Otherwise it is `encoding`, or UTF-8 if none is given. Bytes that are not valid UTF-8 are read
    as Windows-1252. A wrong code page can garble names, but not numbers.
    """
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file.")
        if status.st_size > max_bytes:
            raise InputError(f"{path} is larger than the limit, {max_bytes // 2**20:,} MiB.")
        with path.open("rb") as file:
            head = file.read(4096)
        for magic, what in _NOT_TEXT.items():
            if head.startswith(magic):
                raise InputError(f"{path} is not text: it is {what}.")
        encoding = _marked_encoding(head) or encoding or "utf-8"
        errors = "dsprt.windows-1252" if encoding.startswith("utf-8") else "replace"
        return path.open(encoding=encoding, errors=errors)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try one like cp1251.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path, max_bytes: int) -> str:
    with open_text(path, max_bytes) as file:
        return file.read().lstrip("\ufeff").rstrip("\x1a")


def is_legacy(path: Path) -> bool:
    """Whether a small file is neither UTF-8, UTF-16 nor UTF-32, and so is read as Windows-1252."""
    content = path.read_bytes()
    is_utf8 = content.decode(errors="ignore").encode() == content
    return not (is_utf8 or _marked_encoding(content[:4096]))


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 2 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
