//! Terms, CIDs, patterns and placement.
