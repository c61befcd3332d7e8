"""From a file's bytes to its lines, whatever its packing and encoding."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from aoi_gym.errors import InputError, TooLargeError

MAX_BYTES = 250_000_000
MAX_LINES = 5_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK\x03\x04"
_TERMINAL_ESCAPE = re.compile(r"\x1b\[[\d;]*[A-Za-z]")


def check_count(count: int) -> None:
    """Refuse too many lines or probes."""
    if count > MAX_LINES:
        raise TooLargeError(f"It is past the limit of {MAX_LINES:,} lines or probes: fit a part.")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            packed = file.peek(2).startswith(_GZIP_START)
            stream = gzip.GzipFile(fileobj=file) if packed else file
            data = stream.read(MAX_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"Its gzip packing is damaged ({error}): copy it again.") from None
    except OSError as error:
        raise InputError(f"It cannot be read ({error.strerror}): check the path.") from None
    if len(data) > MAX_BYTES:
        raise TooLargeError(
            f"It {'unpacks to' if packed else 'holds'} more than the limit of "
            f"{MAX_BYTES // 10**6} MB: fit a part."
        )
    text = _decode(data)
    if data.startswith(_ZIP_START) or re.search(r"[\0-\x06]", text[:4096]):
        raise InputError(
            "It holds control bytes, so is not a text file: unpack it, or save it as CSV."
        )
    # Joined files may hold byte-order marks, and DOS's end-of-file mark, anywhere.
    return text.replace("\ufeff", "").replace("\x1a", "")


def lines_of(text: str) -> list[str]:
    """The lines that are not blank, with digits, signs and spaces in their plain forms."""
    check_count(max(text.count("\n"), text.count("\r")))
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    text = _TERMINAL_ESCAPE.sub("", text)
    return [line for line in text.splitlines() if line and not line.isspace()]


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even_bytes = data[0:2000:2]
    odd_bytes = data[1:2000:2]
    if _look_like_utf16(high_bytes=odd_bytes, low_bytes=even_bytes):
        return data.decode("utf-16-le", "replace")
    if _look_like_utf16(high_bytes=even_bytes, low_bytes=odd_bytes):
        return data.decode("utf-16-be", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and separators, so the wrong one changes no number.
        # But the letters of another page must not pass for digits, as "²" or "½" would.
        return re.sub("[¹²³¼½¾]", "\ufffd", data.decode("cp1252", "replace"))


def _look_like_utf16(high_bytes: bytes, low_bytes: bytes) -> bool:
    """In UTF-16, the high byte of every digit and Latin letter is 0."""
    return high_bytes.count(0) > len(high_bytes) / 2 and low_bytes.count(0) < len(low_bytes) / 10
