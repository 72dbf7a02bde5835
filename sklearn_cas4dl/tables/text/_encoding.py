"""From a file's bytes to its text."""

import codecs
import re

TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")


def unicode_encoding(start: bytes) -> str:
    """Tell a file's form of Unicode by its byte-order mark, or by its zero bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if 4 * abs(even - odd) > len(start[:200]):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """Return the text with plain line ends and minus signs. What is no Unicode is Windows-1252."""
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return TERMINAL_COLOUR.sub("", text.replace("\u2212", "-").lstrip("\ufeff").rstrip("\x1a"))
