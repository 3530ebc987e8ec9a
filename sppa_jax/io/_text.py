"""Text as people save it, and the one rule by which every format's words become numbers."""

import io
import json
import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from ._errors import FileError, fail

# The byte-order mark of a pasted file, the end of a DOS file, and a typeset minus.
_PLAIN_SPELLINGS = str.maketrans({"\ufeff": "", "\x1a": "", "\u2212": "-"})
_SPACED_THOUSANDS = re.compile(r"(?<![\d.])\d{1,3}(?:[\xa0\u2009\u202f]\d{3})+(?!\d)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}((?:[.,]\d+)*)")
_FRACTION = re.compile(r"[-+]?\d*([.,])\d+(?:[-+eEdD]{1,2}\d+)?")
# Fortran writes 1.5D+02, and drops the letter from an exponent of three digits: 1.5-102.
_FORTRAN = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))[dD]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
# What R and spreadsheets write in place of a number.
_MISSING = re.compile(r"(?:NA|#?N/A|NULL|null|None|#(?:DIV/0|VALUE|REF|NUM|NAME))\b")
_SPACED_PERCENT = re.compile(r'(?m)[^\S\n]%(?<=\d.%)(?="?[ \t]*(?:[,;]|\t[-+\d]|$))')
WORD = re.compile(r"""[^\s,;"']+""")


def decode(content: bytes) -> str:
    # Numbers are ASCII, so the bytes of another code page can only spoil a title or a remark.
    text = io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), "replace").read()
    if re.search(r"[\0-\6]", text):
        raise FileError("the file has control characters: it is neither text nor a known format")
    if not (text := text.translate(_PLAIN_SPELLINGS)).isascii():
        text = _SPACED_THOUSANDS.sub(lambda number: "".join(number[0].split()), text)
    return text.replace("\xa0", " ")


def lines_of(text: str) -> list[str]:
    """Every line, without its comment."""
    text = _SPACED_PERCENT.sub("%", text) if "%" in text else text  # "5 %" alone in its cell
    # A sign within a word changes the number: 1.#INF, 5%. Markdown puts ``` around a block.
    for comment in (r"#(?<!\S#).*", r"%(?<!\S%).*", r"```.*"):
        text = re.sub(comment, lambda rest: rest[0] if _MISSING.match(rest[0]) else "", text)
    return text.split("\n")


def line_at(text: str, position: int) -> int:
    """The number, from 1, of the line that holds this character."""
    return text.count("\n", 0, position) + 1


def is_title(line: str) -> bool:
    """Whether a line is prose. One bad entry among numbers is a fault to report instead."""
    words = WORD.findall(line[:1000])
    numeric = [to_number(word) is not None or bool(_MISSING.match(word)) for word in words]
    is_short_label = 0 < len(words) <= 3 and words[0].isalpha() and not numeric[0]  # "Run 3 12"
    return is_short_label or 2 * sum(numeric) <= len(words)


def to_numbers(words: list[str], lines: NDArray[np.intp]) -> NDArray[np.float64]:
    """The values of all the words of a file, with NaN for a word that is no number."""
    if "," in "".join(words):
        _refuse_thousands(words, lines)
        words = [word.replace(",", ".") for word in words]
    return np.array([to_number(word) for word in words], dtype=np.float64)


def quote(word: str) -> str:
    """A word of the file, short enough for a message of one line."""
    return repr(word if len(word) <= 40 else word[:37] + "...")


def _refuse_thousands(words: list[str], lines: NDArray[np.intp]) -> None:
    """1,250 and 1.250 are fractions only if most of the file's other fractions have that mark."""
    doubtful = {i: parts for i, word in enumerate(words) if (parts := _THOUSANDS.fullmatch(word))}
    others = (_FRACTION.fullmatch(word) for i, word in enumerate(words) if i not in doubtful)
    marks = Counter(parts[1] for parts in others if parts)
    is_decimal = {",": marks[","] > marks["."], ".": marks["."] > marks[","] or not marks[","]}
    for i, parts in doubtful.items():
        if parts[2] or not is_decimal[parts[1]]:
            mark = f"the {'comma' if parts[1] == ',' else 'point'} in {quote(words[i])}"
            remedy = "save the file with decimal points and without separators of thousands"
            fail(lines[i], f"{mark} may mark decimals or thousands; {remedy}")


def to_number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        parts = _FORTRAN.fullmatch(word)
        return float("e".join(filter(None, parts.groups()))) if parts else None
