"""Outputs that inform each other: cheaper fidelities, and responses of the same runs."""
