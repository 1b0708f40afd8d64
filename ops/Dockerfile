# Two ways to the same image, which holds only the binary and its libraries.

FROM scratch AS base
ENV PATH=/usr/bin
USER 65532:65532
# gRPC and HTTP on a router, and the internal API on a node.
EXPOSE 7400 7480 7401
ENTRYPOINT ["/usr/bin/tercet"]

# From a local binary: ops/image prepares the context. It comes before the build stage because
# Docker's classic builder runs every stage up to the target.
FROM base AS local
COPY rootfs /
# A new volume takes its owner from this folder.
COPY --chown=65532:65532 empty /data
COPY --chown=65532:65532 empty /secrets

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY ops/setup ops/
RUN ops/setup build
COPY . .
RUN cargo build --locked --release --package tercet \
    && ops/rootfs target/release/tercet /rootfs \
    && mkdir /empty

# From source, with the root of the checkout as the context.
FROM base AS source
COPY --from=build /rootfs /
COPY --from=build --chown=65532:65532 /empty /data
COPY --from=build --chown=65532:65532 /empty /secrets
