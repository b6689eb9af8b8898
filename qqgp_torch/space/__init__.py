"""Named inputs, and the translation between a user's labels and encoded rows."""

from .ranges import Range
from .space import Factor, Space

__all__ = ["Factor", "Range", "Space"]
