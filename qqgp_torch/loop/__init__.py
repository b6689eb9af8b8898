"""From a simulator to its emulator: design, run, fit and choose again.

This file imports nothing, so that a worker which only makes runs need not load torch.
"""
