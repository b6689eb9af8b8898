"""Named inputs, and the translation between a user's labels and encoded rows."""

from .factors import Factor
from .ranges import Range
from .space import Space

__all__ = ["Factor", "Range", "Space"]
