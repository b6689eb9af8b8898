"""Test functions from the papers. Each function here returns a `Simulator`, which knows its `Space`."""

from .curves import langermann, mccormick, mixed_additive, mixed_holder, mixed_mccormick, spill
from .deflection import beam
from .large import borehole, robot_arm, six_factor, trig
from .simulator import Simulator
from .slices import huang_4, huang_5, qian, qian_runs
from .xiao import xiao_41, xiao_42, xiao_figure1

__all__ = [
    "Simulator",
    "beam",
    "borehole",
    "huang_4",
    "huang_5",
    "langermann",
    "mccormick",
    "mixed_additive",
    "mixed_holder",
    "mixed_mccormick",
    "qian",
    "qian_runs",
    "robot_arm",
    "six_factor",
    "spill",
    "trig",
    "xiao_41",
    "xiao_42",
    "xiao_figure1",
]
