"""Read every attribute and dataset of each segment with h5py, and print a line for each file."""

import sys

import h5py


def read_whole(path):
    sizes = []

    def visit(_name, item):
        dict(item.attrs)
        if isinstance(item, h5py.Dataset):
            sizes.append(item[...].nbytes)

    with h5py.File(path, "r") as segment:
        assert dict(segment.attrs)["format_version"] == 1
        segment.visititems(visit)
    return sum(sizes)


for path in sys.argv[1:]:
    print(path, read_whole(path))
