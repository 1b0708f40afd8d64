"""Write FILE.gz, .bz2, .xz and .zst. Each is three streams end to end, cut in mid-line."""

import bz2
import gzip
import lzma
import sys
from pathlib import Path

ZSTD_BLOCK = 1 << 10


def zstd(data):
    """A frame of uncompressed blocks, as Python has no zstd before 3.14."""
    frame = b"\x28\xb5\x2f\xfd\x00\x00"
    for start in range(0, len(data), ZSTD_BLOCK):
        block = data[start : start + ZSTD_BLOCK]
        is_last = start + ZSTD_BLOCK >= len(data)
        frame += (len(block) << 3 | is_last).to_bytes(3, "little") + block
    return frame


data = Path(sys.argv[1]).read_bytes()
third = len(data) // 3 + 1
parts = [data[start : start + third] for start in range(0, len(data), third)]
packers = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zst": zstd}
for extension, pack in packers.items():
    Path(f"{sys.argv[1]}.{extension}").write_bytes(b"".join(map(pack, parts)))
