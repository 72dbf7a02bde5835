"""From a file's bytes to its text."""

import re

import chardet

CODE_PAGE = "cp1252"
# Among these, chardet goes by the byte-order mark and by which bytes are valid. With more code
# pages it would guess from the frequencies of letters, of which a table of numbers has too few.
ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", CODE_PAGE)

TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")
BYTE_ORDER_MARK = "\ufeff"
DOS_END_OF_FILE = "\x1a"
MINUS_SIGN = "\u2212"


def encoding_of(data: bytes) -> str:
    """Return the name of the codec for a whole file. ASCII counts as UTF-8."""
    found = chardet.detect(
        data, include_encodings=ENCODINGS, max_bytes=len(data) + 1, compat_names=False
    )
    if found["encoding"] == "ascii":
        return "utf-8"
    # chardet names nothing for what is no Unicode and has many control codes, as a coloured log.
    return found["encoding"] or CODE_PAGE


def decode(data: bytes) -> str:
    """Return the text of a table or a log. A byte that stands for nothing becomes U+FFFD."""
    return tidy(data.decode(encoding_of(data), errors="replace"))


def tidy(text: str) -> str:
    """Return the text with plain line ends and minus signs, and without a terminal's colours."""
    text = text.lstrip(BYTE_ORDER_MARK).rstrip(DOS_END_OF_FILE)
    # Python on Windows doubles the carriage return if a program writes CSV in text mode.
    for line_end in "\r\r\n", "\r\n", "\r":
        text = text.replace(line_end, "\n")
    text = text.replace(MINUS_SIGN, "-")
    return TERMINAL_COLOUR.sub("", text)
