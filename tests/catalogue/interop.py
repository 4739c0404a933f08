"""optax optimisers as methods."""

import optax

import jaxcvx as cx
from tests.catalogue import MethodCase
from tests.catalogue.first_order import boxed, clipped

METHODS = [MethodCase("Optax", lambda: cx.Optax(optax.sgd(0.3, momentum=0.3)), boxed, clipped)]
