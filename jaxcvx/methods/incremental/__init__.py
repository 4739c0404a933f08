"""Methods that draw the terms of a finite sum. One step is one pass over the data."""

from jaxcvx.methods.incremental.iag import IAG
from jaxcvx.methods.incremental.incremental import Incremental
from jaxcvx.methods.incremental.katyusha import Katyusha
from jaxcvx.methods.incremental.sag import SAG
from jaxcvx.methods.incremental.saga import SAGA
from jaxcvx.methods.incremental.svrg import SVRG

__all__ = ["IAG", "SAG", "SAGA", "SVRG", "Incremental", "Katyusha"]
