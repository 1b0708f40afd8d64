//! A multi-value B+Tree in write-once HDF5 files.
