"""The methods that use curvature or coordinates."""

import jaxcvx as cx
from tests.catalogue import MethodCase
from tests.catalogue.first_order import boxed, clipped

METHODS = [
    MethodCase("LBFGS", cx.LBFGS, boxed, clipped),
]
