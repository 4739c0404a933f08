"""Losses of a linear model: weighted means over the rows of a data matrix."""
