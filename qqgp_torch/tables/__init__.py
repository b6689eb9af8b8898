"""The one reader and writer of tables behind `qq.read_runs` and every command."""

from .options import ReadOptions
from .reading import read_table
from .table import Table
from .writing import check_format, write_table

__all__ = ["ReadOptions", "Table", "check_format", "read_table", "write_table"]
