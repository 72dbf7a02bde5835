"""Numbers as solvers print them."""

import re

# Fortran writes D or Q for E, and drops the letter from an exponent of three digits.
NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq](?P<power>[-+]?\d+)|(?P<bare>[-+]\d{3})(?!\d))?"
    r"|(?P<special>[-+]?(?:nan|inf(?:inity)?)\b)",
    re.IGNORECASE,
)
# After these, the digits so far are not the whole value: 1.2.3, 1.5E+, 1.#INF, 4.7k, 1/3, 1+2i.
CONTINUATION = re.compile(
    r"[.#]\w|[:/_]\d|[EeDd](?![A-Za-z])|(?:(?i:meg)|[fpnu\u00b5mkMG])\b|(?:[-+][\d.Ee+-]+)?[ij]\b"
    r"|x[\da-fA-F]|\s?[x*\u00d7]\s?10\s?(?:\^|\*\*)"
)


def _value(match: re.Match[str]) -> float:
    if match["special"]:
        return float(match["special"])
    if match["bare"] and "." not in match["digits"]:
        raise ValueError(f"{match[0]!r} is no number")
    return float(f"{match['digits']}e{match['power'] or match['bare'] or 0}")


def to_number(text: str) -> float:
    if not (match := NUMBER.fullmatch(text.strip())):
        raise ValueError(f"{text.strip()[:40]!r} is no number")
    return _value(match)


def is_number(text: str) -> bool:
    return NUMBER.fullmatch(text.strip()) is not None


def leading_number(text: str) -> float:
    """Read the number that a text starts with. A unit or a remark may follow."""
    if not (match := NUMBER.match(text)):
        raise ValueError(f"{text[:40]!r} is no number")
    rest = text[match.end() :]
    may_be_decimal_comma = "." not in match[0] and re.match(r",\d", rest)
    if may_be_decimal_comma or CONTINUATION.match(rest):
        raise ValueError(f"{text.split()[0][:40]!r} is no plain number; a `pattern` can pick one")
    return _value(match)
