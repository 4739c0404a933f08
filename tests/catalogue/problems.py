"""The functions behind `cx.problems`."""

import numpy as np

import jaxcvx as cx
from tests.catalogue import SIZE, FunctionCase, normal

P = cx.problems
SQUARE = abs(normal(0, SIZE, SIZE))
SYMMETRIC = SQUARE + SQUARE.T
RING = np.arange(SIZE), np.roll(np.arange(SIZE), 1)

FUNCTIONS = [
    FunctionCase("held_karp", lambda t: P.held_karp(t * SYMMETRIC)),
    FunctionCase("linear_ordering", lambda t: P.linear_ordering(t * SQUARE).terms[0], (20,)),
    FunctionCase(
        "generalised_assignment",
        lambda t: P.generalised_assignment(t * SQUARE, SYMMETRIC, np.ones(SIZE)).terms[0],
    ),
    FunctionCase("assignment", lambda t: P.assignment(t * SQUARE)),
    FunctionCase(
        "network_flow_dual",
        lambda t: P.network_flow_dual(*RING, [1, 0, -1, 0, 0], SQUARE[0], 0, 2, curvature=t),
    ),
    FunctionCase(
        "Beckmann",
        lambda t: P.traffic_equilibrium(*RING, [[0, 1], [1, 0]], t * SQUARE[0], 2).terms[0],
        (2, SIZE),
    ),
]
