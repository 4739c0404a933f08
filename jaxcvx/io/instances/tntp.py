"""Road networks and their trips in the format of Transportation Networks for Research."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcvx.io import fields
from jaxcvx.io.instances.rows import Line, Rows, check_matrix, content, declared_size, words
from jaxcvx.io.text import FileError, FilePath, Limits, printable, read_text

_TAG = re.compile(r'[\s"]*<([^<>]*)>(.*)')
_ORIGIN = re.compile(r'[\s"]*origin(.*)', re.IGNORECASE)
_ROLE = re.compile(r"(?<![a-z])(net|trips)(?![a-z])", re.IGNORECASE)


class RoadNetwork(NamedTuple):
    """The arguments of `cx.problems.traffic_equilibrium`. Nodes count from 0, and zones come first."""

    tails: np.ndarray
    heads: np.ndarray
    demand: np.ndarray
    free_flow_time: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    fixed_cost: np.ndarray
    first_thru_node: int


def read_tntp(
    path: FilePath,
    trips: FilePath | None = None,
    *,
    encoding: str | None = None,
    limits: Limits | None = None,
) -> RoadNetwork:
    """A network file and its trips. Of NAME_net.tntp and NAME_trips.tntp, either finds the other.

    Tolls and lengths enter `fixed_cost` by the tags <TOLL FACTOR> and <DISTANCE FACTOR>, if given.
    """
    limits = limits or Limits()
    network = _File(path, encoding, limits)
    if trips is None and any(_ORIGIN.match(line) for _, line in network.body[:100]):
        network, demand = _File(_companion(path, "net"), encoding, limits), network
    else:
        demand = _File(trips or _companion(path, "trips"), encoding, limits)
    nodes, links = network.size("NUMBER OF NODES"), network.size("NUMBER OF LINKS")
    zones = (demand if "NUMBER OF ZONES" in demand.tags else network).size("NUMBER OF ZONES")
    if zones > nodes:
        raise FileError(demand.path, None, f"there are {zones:,} zones, but only {nodes:,} nodes")
    check_matrix(zones, zones, limits, demand.path, None)

    toll, distance = network.factor("TOLL FACTOR"), network.factor("DISTANCE FACTOR")
    width = 9 if toll else 7
    rows = Rows.parse(network.body, network.path, columns=width)
    table = rows.table((width,), "link", links)
    tails, heads = (rows.indices(table[:, k], nodes, "node") for k in (0, 1))
    capacity, length, time, b, power = table[:, 2:7].T
    for name, column in {"capacity": capacity, "time": time, "B": b, "power": power}.items():
        rows.require(column >= 0, f"the {name} {{}} is negative", column)
    rows.require((capacity > 0) | (b * power == 0), "the capacity {} is not positive", capacity)
    first = network.size("FIRST THRU NODE", 0) if "FIRST THRU NODE" in network.tags else 1
    fixed = distance * length + toll * table[:, -1]
    trip_table = _demand(demand, zones)
    return RoadNetwork(tails, heads, trip_table, time, capacity, b, power, fixed, max(first - 1, 0))


class _File:
    """The tags of a file, and the lines under them."""

    def __init__(self, path: FilePath, encoding: str | None, limits: Limits) -> None:
        self.path, self.limits = path, limits
        self.tags: dict[str, Line] = {}
        self.body: list[Line] = []
        for number, line in content(read_text(path, encoding=encoding, limits=limits)):
            if tag := _TAG.match(line):
                self.tags[" ".join(words(tag[1].upper()))] = number, tag[2].strip(' \t,;"')
            elif self.body or (self.tags and (re.search(r"\d", line) or _ORIGIN.match(line))):
                self.body.append((number, line))

    def size(self, tag: str, least: int = 1) -> int:
        if tag not in self.tags:
            raise FileError(self.path, None, f"<{tag}> is missing; is this a TNTP file?")
        line, value = self.tags[tag]
        return declared_size(value, f"<{tag}>", self.limits, self.path, line, least)

    def factor(self, tag: str) -> float:
        if tag not in self.tags:
            return 0.0
        line, value = self.tags[tag]
        for decimal in ".,":
            if (number := fields.number(value, decimal)) is not None:
                return number
        raise FileError(self.path, line, f"<{tag}>: {fields.why_no_number(value)}")


def _companion(path: FilePath, role: str) -> Path:
    """The file beside `path` whose name has `role` in the place of net or trips."""
    path = Path(path)
    marks = list(_ROLE.finditer(path.name))
    if marks and marks[-1][0].lower() != role:
        wanted = path.name[: marks[-1].start()] + role + path.name[marks[-1].end() :]
        names = [wanted, *sorted(p.name for p in path.parent.iterdir())]
        for name in names:
            same = name.lower().removesuffix(".gz") == wanted.lower().removesuffix(".gz")
            if same and path.with_name(name).is_file():
                return path.with_name(name)
    remedy = "name the two NAME_net.tntp and NAME_trips.tntp, or call read_tntp(network, trips)"
    raise FileError(path, None, f"its {role} file is not beside it; {remedy}")


def _demand(file: _File, zones: int) -> np.ndarray:
    headings: list[Line] = []
    entries: list[Line] = []
    owners = []
    for number, line in file.body:
        if origin := _ORIGIN.match(line):
            headings.append((number, " ".join(words(origin[1].replace(":", " ")))))
        elif not headings:
            raise FileError(file.path, number, "trips must follow a line `Origin ZONE`")
        else:
            entries.append((number, line.replace(":", " ")))
            owners.append(len(headings) - 1)
    if not entries:
        raise FileError(file.path, None, "there are no trips")
    rows = Rows.parse(headings, file.path)
    origins = rows.indices(rows.table((1,), "origin")[:, 0], zones, "zone")[owners]
    rows = Rows.parse(entries, file.path)
    cause = "pairs `zone : trips` are needed, but this line has {} numbers"
    rows.require(rows.widths % 2 == 0, cause, rows.widths)
    counts, (destinations, amounts) = rows.widths // 2, rows.values.reshape(-1, 2).T
    pairs = Rows(file.path, rows.values, np.full(len(amounts), 2), np.repeat(rows.lines, counts))
    pairs.require(amounts >= 0, "the number of trips {} is negative", amounts)
    cells = np.repeat(origins, counts), pairs.indices(destinations, zones, "zone")
    demand = np.zeros((zones, zones))
    np.add.at(demand, cells, amounts)
    stated, total = file.factor("TOTAL OD FLOW"), amounts.sum()
    if stated and abs(total - stated) > 1e-3 * stated:
        cause = f"the trips add up to {total:.10g}, but <TOTAL OD FLOW> is {stated:.10g}"
        warnings.warn(printable(f"{file.path}: {cause}. Is the file cut short?"), stacklevel=3)
    return demand
