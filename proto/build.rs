//! Generates the gRPC code. protox parses the files, so no `protoc` is needed.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;

const PUBLIC: [&str; 7] = [
    "tercet/v1/backup.proto",
    "tercet/v1/tercet.proto",
    "tercet/v1/predicates.proto",
    "tercet/v1/keys.proto",
    "tercet/v1/cluster.proto",
    "tercet/v1/pipeline.proto",
    "tercet/v1/sparql.proto",
];
const INTERNAL: [&str; 1] = ["tercet/internal/v1/node.proto"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=tercet");

    // Reflection describes the public API alone.
    let public = protox::compile(PUBLIC, ["."])?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("public.descriptors"), public.encode_to_vec())?;

    // Metrics are labelled only with the methods that exist.
    let all = protox::compile(PUBLIC.iter().chain(&INTERNAL), ["."])?;
    std::fs::write(out.join("all.descriptors"), all.encode_to_vec())?;

    tonic_prost_build::configure()
        .bytes(".tercet.internal.v1.Slice")
        .bytes(".tercet.internal.v1.Committed.rules")
        .bytes(".tercet.internal.v1.Committed.restore")
        .bytes(".tercet.internal.v1.Committed.inline")
        .bytes(".tercet.internal.v1.Commit.slices")
        // Each step of a small call would otherwise copy hundreds of bytes that it does not use.
        .boxed(".tercet.v1.PipelineRequest.call.transact")
        .boxed(".tercet.v1.PipelineRequest.call.query")
        .boxed(".tercet.internal.v1.Slice.absorbs")
        .boxed(".tercet.internal.v1.Slice.raw")
        .btree_map(".")
        .compile_fds(all)?;
    Ok(())
}
