"""What a user can say about a file that is ambiguous."""

from dataclasses import dataclass, field

from ..errors import InputError, check_choice, check_count, mention
from .limits import check_limit

SPACES = " "
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": SPACES}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass
class ReadOptions:
    """Each option is worked out from the file when it is None. Rows are numbered from 1, as in a spreadsheet."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    data_row: int | None = None
    footer_rows: int | None = None
    names: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names = list(self.names)
        for option in ("separator", "encoding", "sheet"):
            if not isinstance(value := getattr(self, option), str | None):
                raise InputError(f"{mention(option)} must be text, not {value!r}.", option=option)
        if self.separator is not None:
            self.separator = _SEPARATORS.get(self.separator, self.separator)
            if len(self.separator) != 1 or self.separator in '"\r\n':
                raise InputError(
                    f"{mention('separator')} takes one character, or comma, semicolon, tab or space, "
                    f"not {self.separator!r}.",
                    option="separator",
                )
        if self.decimal is not None:
            check_choice("`decimal`", self.decimal, _DECIMALS)
            self.decimal = _DECIMALS[self.decimal]
        if self.header_row is not None:
            check_count("`header_row`", self.header_row)
            if self.names:
                raise InputError(
                    f"{mention('names')} is for a file with no header, so it cannot go with {mention('header_row')}.",
                    option="names",
                )
        if self.data_row is not None:
            check_count("`data_row`", self.data_row, (self.header_row or 0) + 1)
        if self.footer_rows is not None:
            check_count("`footer_rows`", self.footer_rows, 0)
            check_limit("rows", self.footer_rows)
