"""Studies that reproduce the papers, compare with peers and measure speed. See docs/benchmarks.md."""

from .child import TimeLimit, in_child
from .measures import score, side_by_side
from .study import Profiles, Run, Skip, Study

__all__ = ["Profiles", "Run", "Skip", "Study", "TimeLimit", "in_child", "score", "side_by_side"]
