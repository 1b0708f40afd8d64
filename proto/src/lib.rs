//! Tercet's gRPC definitions and their conversions.
