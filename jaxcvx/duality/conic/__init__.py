"""The standard form of a constrained problem: how a sum gets there, its scaling and its errors."""
