"""Space-filling designs for mixed inputs. Each takes a `Space` and returns a table of runs in its labels and units."""

from .latin import lhd

__all__ = ["lhd"]
