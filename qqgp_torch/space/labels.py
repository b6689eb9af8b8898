"""Matching column names and level labels as people type them."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

Label = str | int | float | bool

# No leading zeros or exponents: "01" and "1e3" are codes, whereas "1" and "1.0" are one number.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]*)?")


def plain(label: object) -> Label:
    """Return `label` as a Python value that JSON can hold."""
    if isinstance(label, np.floating):
        return float(str(label))  # float32 0.1 stays 0.1
    if isinstance(label, np.bool_ | np.integer):
        return label.item()
    return label if isinstance(label, bool | int | float) else str(label)


def label_key(label: object) -> str:
    """Return what is left of a label without its case, spacing, Unicode form and trailing decimal zeros."""
    value = plain(label)
    text = format(Decimal(repr(value)), "f") if isinstance(value, float) else str(value)
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    if "." in text and _PLAIN_NUMBER.fullmatch(text):
        text = text.rstrip("0").rstrip(".")
    return "0" if text == "-0" else text


def letter_cases(label: object) -> str:
    """Return which letters of a label are capitals: "Ul" for Co, and "UU" for CO."""
    return "".join("U" if c.isupper() else "l" for c in str(label) if c.isalpha())


def split_pair(text: str, names: Iterable[object]) -> tuple[str, str]:
    """The two sides of NAME=VALUE. Either may hold equals signs, so it is split after one of the `names` if it can."""
    known = Matcher(names)
    signs = [position for position, character in enumerate(text) if character == "="]
    position = next((sign for sign in reversed(signs) if known.candidates(text[:sign].strip())), signs[-1])
    return text[:position].strip(), text[position + 1 :].strip()


class Matcher:
    """Finds a label among known ones: as written if it is there, else by `label_key` if that leaves no doubt."""

    def __init__(self, known: Iterable[object]) -> None:
        self._written: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        for position, label in enumerate(known):
            self._written.setdefault(str(plain(label)), []).append(position)
            self._loose.setdefault(label_key(label), []).append(position)

    def candidates(self, label: object) -> list[int]:
        """Return the positions that `label` could mean."""
        return self._written.get(str(plain(label))) or self._loose.get(label_key(label), [])

    def find(self, label: object) -> int | None:
        """Return the position of `label`, or None if it is unknown or ambiguous."""
        matches = self.candidates(label)
        return matches[0] if len(matches) == 1 else None
