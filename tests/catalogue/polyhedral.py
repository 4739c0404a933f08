"""The cutting-plane, bundle and Frank-Wolfe methods."""

import jaxcvx as cx
from tests.catalogue import MethodCase
from tests.catalogue.first_order import boxed, clipped

METHODS = [
    MethodCase("Bundle", cx.Bundle, boxed, clipped),
    MethodCase("FrankWolfe", cx.FrankWolfe, boxed, clipped),
]
