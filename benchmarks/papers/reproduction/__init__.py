"""`python -m benchmarks papers`: each paper's values and claims beside our results, on one page."""
