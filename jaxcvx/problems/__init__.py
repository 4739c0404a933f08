"""Models of well-known problems, and Lagrangian duality as a tool."""

from jaxcvx.problems.allocation import generalised_assignment
from jaxcvx.problems.auction import Auction, assignment
from jaxcvx.problems.branching import Branch, SearchTree, branch_and_bound
from jaxcvx.problems.control import OptimalControl
from jaxcvx.problems.cut import max_cut
from jaxcvx.problems.decomposition import price_decomposition, resource_decomposition
from jaxcvx.problems.games import matrix_game
from jaxcvx.problems.network import network_flow, network_flow_dual
from jaxcvx.problems.one_tree import held_karp
from jaxcvx.problems.ordering import linear_ordering
from jaxcvx.problems.programs import conic_program, linear_program, quadratic_program
from jaxcvx.problems.symmetry import polytope_symmetry
from jaxcvx.problems.tour import travelling_salesman
from jaxcvx.problems.traffic import traffic_equilibrium

__all__ = [
    "Auction",
    "Branch",
    "OptimalControl",
    "SearchTree",
    "assignment",
    "branch_and_bound",
    "conic_program",
    "generalised_assignment",
    "held_karp",
    "linear_ordering",
    "linear_program",
    "matrix_game",
    "max_cut",
    "network_flow",
    "network_flow_dual",
    "polytope_symmetry",
    "price_decomposition",
    "quadratic_program",
    "resource_decomposition",
    "traffic_equilibrium",
    "travelling_salesman",
]
