"""Reading a text file that a person saved, whatever their editor or spreadsheet did to it."""

import codecs
from pathlib import Path

from osmoscale.errors import InputError

MAX_BYTES = 256 * 2**20  # of a text file
# With their encodings. UTF-32 comes first, since one of its marks begins with one of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Return a file's text, with plain line ends and no byte-order mark; or raise `InputError`."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MiB. Check the path, or split the file.")

    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so a wrong guess at a code page can only garble titles and comments.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text (CSV or TOML) in UTF-8.")

    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte-order mark, and the end-of-file mark of DOS
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytes) -> str:
    """Guess the encoding from the first bytes."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if 0 in data[:2]:  # half of an ASCII character in UTF-16
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
