"""What the top of a file declares about its rows: KONECT's and SNAP's comments, or a size line."""

import re
from dataclasses import dataclass

from loopy_dist.errors import InputError
from loopy_dist.io.options import Limits, line_error

_KONECT_KIND = re.compile(r"(sym|asym|bip)(\s+[\w-]+)?")
_KONECT_SIZES = re.compile(r"(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})")
_SNAP_KIND = re.compile(r"(un)?directed (graph|network)\b", re.I)
_SNAP_SIZES = re.compile(r"Nodes:\s*(\d{1,18}),?\s+Edges:\s*(\d{1,18})")


class Unsplittable(InputError):
    """A file that has a meaning only as a whole."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} cannot be read in pieces; read it as one file with read_graph and import the "
            "Graph, or save it as Parquet or as a plain list of edges"
        )


@dataclass
class Declarations:
    directed: bool | None = None
    is_bipartite: bool = False
    is_dynamic: bool = False  # rows add and remove edges
    is_matrix: bool = False  # rows are the entries of a Matrix Market file
    symmetry: str | None = None  # of that matrix
    rows: int | None = None
    rows_line: int = 0
    nodes: tuple[int, int] = (0, 0)  # in the first and the second column; 0 if not declared

    def check_rows(self, rows: int) -> None:
        # More edges are no fault: some files list both directions of those that they count.
        if self.rows is not None and (rows < self.rows or (self.is_matrix and rows > self.rows)):
            noun = "entries" if self.is_matrix else "edges"
            cause = "the file is truncated, or else this line is wrong"
            raise line_error(
                self.rows_line, f"it declares {self.rows:,} {noun} but lists {rows:,}: {cause}"
            )

    def all_ids(self, lowest: int, highest: int, nodes: int, limits: Limits) -> range | None:
        """The ids of all ``nodes`` that are declared, if those with edges lie among them."""
        start = int(self.is_matrix or lowest != 0)
        if self.is_matrix:
            nodes = nodes or highest
        if lowest < start or highest >= start + nodes:
            return None
        limits.check_nodes(nodes)
        return range(start, start + nodes)


def find_declarations(comments: dict[int, str]) -> Declarations:
    found, is_konect = Declarations(), False
    for line, comment in comments.items():
        text = comment.lstrip("#% \t")
        if match := _KONECT_KIND.fullmatch(text):
            found.directed, found.is_bipartite = match[1] == "asym", match[1] == "bip"
            found.is_dynamic, is_konect = (match[2] or "").strip() == "dynamic", True
        elif is_konect and (match := _KONECT_SIZES.fullmatch(text)):
            found.rows, found.rows_line = int(match[1]), line
            found.nodes = int(match[2]), int(match[3])
        elif found.directed is None and (match := _SNAP_KIND.match(text)):
            found.directed = match[1] is None
        elif match := _SNAP_SIZES.match(text):
            found.rows, found.rows_line = int(match[2]), line
            found.nodes = int(match[1]), int(match[1])
    return found
