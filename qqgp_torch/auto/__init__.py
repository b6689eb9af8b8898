"""The automatic choices: which kernels, which solver, and how wide the intervals."""
