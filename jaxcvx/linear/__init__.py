"""Dense, sparse and matrix-free operators behind one interface; norms; linear solves."""

from jaxcvx.linear.convert import as_operator, shard_rows, stream
from jaxcvx.linear.dense import Dense
from jaxcvx.linear.matrix_free import LinearOperator
from jaxcvx.linear.operator import Operator
from jaxcvx.linear.sparse import Sparse

__all__ = ["Dense", "LinearOperator", "Operator", "Sparse", "as_operator", "shard_rows", "stream"]
