"""ASCII for the characters that an output's encoding lacks, as in a pipe on Windows."""

import codecs
import sys
import unicodedata

_HANDLER = "aoi_gym.spell"
_SPELLINGS = {
    "−": "-",
    "–": "-",
    "—": "--",
    "’": "'",
    "·": ".",
    "×": "x",
    "±": "+/-",
    "≤": "<=",
    "≥": ">=",
    "∞": "inf",
    "√": "sqrt ",
    "⌊": "floor(",
    "⌋": ")",
    "λ": "lambda",  # Unicode's name for it has no b.
    "\N{MICRO SIGN}": "u",
    "\N{COMBINING MACRON}": "_bar",
}


def spell_in_output() -> None:
    """From now on, standard output and standard error spell out what they cannot encode."""
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_HANDLER)


def as_printed(text: str) -> str:
    """The text as standard output will show it, for a layout that must know its width."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def _spelled(character: str) -> str:
    if character.isascii():
        return character
    if character in _SPELLINGS:
        return _SPELLINGS[character]

    match unicodedata.name(character, "").split():
        case ["GREEK", case, "LETTER", name]:
            return name.lower() if case == "SMALL" else name.title()
        case ["COMBINING", *_]:
            return ""

    # An accented letter, an exponent or an ellipsis is made of plainer characters.
    parts = unicodedata.normalize("NFKD", character)
    if parts == character:
        return ascii(character)[1:-1]
    is_exponent = unicodedata.decomposition(character).startswith("<super>")
    return ("^" if is_exponent else "") + "".join(map(_spelled, parts))


def _on_error(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _on_error)
