"""Models of well-known problems, and Lagrangian duality as a tool."""

from jaxcvx.problems.allocation import generalised_assignment
from jaxcvx.problems.cut import max_cut
from jaxcvx.problems.one_tree import held_karp
from jaxcvx.problems.ordering import linear_ordering

__all__ = ["generalised_assignment", "held_karp", "linear_ordering", "max_cut"]
