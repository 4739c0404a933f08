"""Choosing a model: grids of strengths, folds, and cross-validation."""

from jaxcvx.selection.cross_validation import cross_validate
from jaxcvx.selection.result import CrossValidation
from jaxcvx.selection.strengths import geometric_grid, lambda_max

__all__ = ["CrossValidation", "cross_validate", "geometric_grid", "lambda_max"]
