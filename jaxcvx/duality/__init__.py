"""Splitting a sum into the parts that a method needs; gaps and residuals."""
