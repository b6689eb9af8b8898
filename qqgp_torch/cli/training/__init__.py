"""The parts of `qqgp train`."""
