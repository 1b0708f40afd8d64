"""Prints the rows in each level of each tree in a replica's folder, bottom first, as JSON."""

import json
import sys
from pathlib import Path

import h5py

with h5py.File(max(Path(sys.argv[1]).glob("*.h5")), "r") as newest:
    trees = newest["tree_roots"].attrs.items()
    print(json.dumps({name: roots[:, :, 1].sum(axis=1).tolist() for name, roots in trees}))
