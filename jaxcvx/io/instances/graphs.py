"""Lists of edges: Gset graphs, and DIMACS flow and assignment problems."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import scipy

from jaxcvx.io.instances.matrices import number_rows, square_matrix
from jaxcvx.io.instances.rows import Line, Rows, check_matrix, content, declared_size, words
from jaxcvx.io.text import FileError, FilePath, Limits, quoted, read_text

DIMACS_PROBLEM = re.compile(r'^[ \t"]*p[ \t,;"]+(min|asn)\b', re.IGNORECASE | re.MULTILINE)
_TAGGED = re.compile(r'[\s"]*([A-Za-z])(?:[\s,;"]+(.*))?')


def read_gset(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> scipy.sparse.csr_array:
    """The symmetric adjacency matrix, from a line `n m` and m lines `i j weight`.

    Vertices count from 1, or from 0 if 0 occurs. Without the third column all weights are 1.
    Repeated edges add up, and loops are dropped. Matrix Market copies of the graphs are read too.
    """
    limits = limits or Limits()
    text = read_text(path, encoding=encoding, limits=limits)
    rows = number_rows(text, path)
    market = text[:14].lower() == "%%matrixmarket"
    if rows.widths[0] != 2 + market:
        raise rows.error(0, "the first line must hold the numbers of vertices and of edges")
    n = rows.size(0, "the number of vertices", limits)
    m = rows.size(1 + market, "the number of edges", limits, least=0)
    rows = rows.after(1)
    table = rows.table((3, 2), "edge", m)
    first = int(table[:, :2].min(initial=1) != 0)
    i, j = (rows.indices(table[:, k], n, "vertex", first) for k in (0, 1))
    weights = np.where(i == j, 0, table[:, 2] if table.shape[1] == 3 else 1.0)
    matrix = scipy.sparse.csr_array((weights, (i, j)), shape=(n, n))
    if market and "general" in text.partition("\n")[0].lower():
        matrix = matrix / 2  # each edge is listed in both directions
    return matrix + matrix.T


class FlowNetwork(NamedTuple):
    """The arguments of `cx.problems.network_flow`. Nodes count from 0."""

    tails: np.ndarray
    heads: np.ndarray
    supply: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def read_dimacs(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> FlowNetwork:
    """A minimum-cost flow problem in the DIMACS format (`p min`). A capacity of −1 means none."""
    text = read_text(path, encoding=encoding, limits=limits)
    n, m, nodes, arcs = _dimacs(text, "min", path, limits or Limits())
    table, supplies = arcs.table((5,), "arc", m), nodes.table((2,), "node")
    tails, heads = (arcs.indices(table[:, k], n, "node") for k in (0, 1))
    lower, upper, cost = table[:, 2:].T
    upper = np.where((upper == -1) & (lower >= 0), np.inf, upper)
    arcs.require(lower <= upper, "the capacity {} is below the least flow", upper)
    supply = np.bincount(nodes.indices(supplies[:, 0], n, "node"), supplies[:, 1], n)
    return FlowNetwork(tails, heads, supply.astype(np.float64, copy=False), cost, lower, upper)


def read_assignment(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> np.ndarray:
    """The cost matrix, from a DIMACS file (`p asn`) or OR-Library's n and n² numbers.

    A pair that no arc joins costs infinity.
    """
    limits = limits or Limits()
    text = read_text(path, encoding=encoding, limits=limits)
    if not DIMACS_PROBLEM.search(text):
        return square_matrix(number_rows(text, path), limits)
    n, m, nodes, arcs = _dimacs(text, "asn", path, limits)
    table = arcs.table((3,), "arc", m)
    persons = np.unique(nodes.indices(nodes.table((1,), "node")[:, 0], n, "node"))
    tails, heads = (arcs.indices(table[:, k], n, "node") for k in (0, 1))
    arcs.require(np.isin(tails, persons), "the tail {} has no line n", table[:, 0])
    arcs.require(~np.isin(heads, persons), "the head {} has a line n, as a tail must", table[:, 1])
    check_matrix(len(persons), n - len(persons), limits, path, None)
    costs = np.full((len(persons), n - len(persons)), np.inf)
    pairs = np.searchsorted(persons, tails), heads - np.searchsorted(persons, heads)
    np.minimum.at(costs, pairs, table[:, 2])
    return costs


def _dimacs(text: str, kind: str, path: FilePath, limits: Limits) -> tuple[int, int, Rows, Rows]:
    """The declared numbers of nodes and arcs, and the rows of each."""
    tagged: dict[str, list[Line]] = {"p": [], "n": [], "a": [], "c": []}
    for number, line in content(text):
        match = _TAGGED.fullmatch(line)
        if match and match[1].lower() in tagged:
            if tagged["p"] or match[1].lower() == "p":  # all before it is a title
                tagged[match[1].lower()].append((number, match[2] or ""))
        elif tagged["p"] and line.lstrip()[0] not in "cC":
            raise FileError(path, number, f"{quoted(line.strip())} starts with none of c, n and a")
    at, header = tagged["p"][-1] if tagged["p"] else (None, "")
    found = words(header)
    if len(tagged["p"]) != 1 or len(found) != 3 or found[0].lower() != kind:
        raise FileError(path, at, f"one line `p {kind} NODES ARCS` is needed")
    n = declared_size(found[1], "the number of nodes", limits, path, at)
    m = declared_size(found[2], "the number of arcs", limits, path, at)
    return n, m, Rows.parse(tagged["n"], path), Rows.parse(tagged["a"], path)
