"""Print one value list of a Tercet segment, using only h5py.

Usage: read_value_list.py SEGMENT

The output is the tree's name, the key, and then one value a line. A long list is
stored in pieces, perhaps in several segments; this prints the segment's longest
piece. The exit status is 1 if the segment has no list, and 2 on any error.
"""

import sys
from typing import NamedTuple
from urllib.parse import unquote

import h5py  # type: ignore[import-untyped, import-not-found, unused-ignore]

FORMAT_VERSION = 1


class Piece(NamedTuple):
    """Consecutive values of one key, and where they lie under /lists."""

    tree: str
    key: list[int]
    dataset: int
    start: int
    length: int


def pieces(segment: h5py.File) -> list[Piece]:
    """Return the pieces that were written to the segment."""
    return [
        Piece(unquote(tree), key, dataset, start, length)
        for tree, index in segment.get("list_index", {}).items()
        for *key, dataset, start, length in index[:].tolist()
    ]


def print_longest(path: str) -> int:
    """Print the longest piece, and return the exit status."""
    with h5py.File(path, "r") as segment:
        if segment.attrs["format_version"] > FORMAT_VERSION:
            print(f"{path} has a newer format than this script", file=sys.stderr)
            return 2
        piece = max(pieces(segment), key=lambda piece: piece.length, default=None)
        if piece is None:
            print(f"{path} has no value list", file=sys.stderr)
            return 1
        # A dataset has one row for each word of a value, and one column a value.
        dataset = segment[f"lists/{piece.dataset}"]
        values = dataset[:, piece.start : piece.start + piece.length].T.tolist()
    print("tree", piece.tree)
    print("key", *piece.key)
    for value in values:
        print("value", *value)
    return 0


def main() -> int:
    """Run the command, and return its exit status."""
    if len(sys.argv) != 2:
        print("usage: read_value_list.py SEGMENT", file=sys.stderr)
        return 2
    try:
        return print_longest(sys.argv[1])
    except (OSError, KeyError) as error:
        print(f"{sys.argv[1]}: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
