"""Check an HDF5 export with h5py and NumPy, and print its triples as TSV."""

import hashlib
import sys

import h5py
import numpy as np

STARTS = {"Iri": "<", "Literal": '"', "BlankNode": "_:", "Name": "", "Cid": "cid:"}

with h5py.File(sys.argv[1], "r") as export:
    assert export.attrs["format_version"] == 1
    assert export.attrs["tx"] == int(sys.argv[2])
    triples, cids, kinds = export["triples"][:], export["cids"][:], export["kinds"][:]
    terms = export["terms"].asstr()[:]
    kind_names = {code: name for name, code in h5py.check_enum_dtype(kinds.dtype).items()}

assert triples.dtype == np.int64 and triples.shape[1] == 3
assert len(np.unique(triples)) == len({cid.tobytes() for cid in cids}) == len(terms)
for term, kind, cid in zip(terms, kinds, cids, strict=True):
    kind = kind_names[kind]
    assert term.startswith(STARTS[kind]), (term, kind)
    digest = hashlib.sha256((term[1:-1] if kind == "Iri" else term).encode()).hexdigest()
    assert cid.tobytes().hex() == (term[4:] if kind == "Cid" else digest), term
sys.stdout.buffer.writelines(("\t".join(row) + "\n").encode() for row in terms[triples])
