"""The page on which anyone can move the inputs of a model, with no Python."""
