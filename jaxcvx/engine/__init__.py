"""`solve` and `sweep`, and the choice of a method when none is named."""
