//! Suites that drive the real binary.
