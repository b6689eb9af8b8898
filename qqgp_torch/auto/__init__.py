"""The default: it learns the scales, leaves out outliers, and averages a few recipes."""
