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
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_count(count: int) -> None:
    if count > MAX_LINES:
        raise TooLargeError(f"It is past the limit of {MAX_LINES:,} lines or probes: fit a part.")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_BYTES + 1)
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
    if data.startswith(b"PK\x03\x04") or re.search(r"[\0-\x06]", text[:4096]):
        raise InputError(
            "It holds control bytes, so is not a text file: unpack it, or save it as CSV."
        )
    return text.replace("\ufeff", "").replace("\x1a", "")


def lines_of(text: str) -> list[str]:
    """The lines that are not blank, with digits, signs and spaces in their plain forms."""
    check_count(max(text.count("\n"), text.count("\r")))
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    # A terminal's colours.
    text = re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", text)
    return [line for line in text.splitlines() if line and not line.isspace()]


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:2000]
    # Digits in UTF-16 with no mark have a zero in every other byte.
    for zeros, others, encoding in (head[1::2], head[::2], "le"), (head[::2], head[1::2], "be"):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return data.decode(f"utf-16-{encoding}", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and separators, so the wrong one changes no number.
        # But the letters of another page must not pass for digits, as "²" or "½" would.
        return re.sub("[¹²³¼½¾]", "\ufffd", data.decode("cp1252", "replace"))
