"""Models of responses that are curves over time."""
