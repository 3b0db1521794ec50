# One image holds the operator and the sidecar, with the libraries that they need and nothing else.
FROM rust:1.95.0-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --bin weir --bin weir-sidecar \
    && packaging/rootfs /rootfs target/release/weir target/release/weir-sidecar \
    && packaging/notices >/rootfs/NOTICES

FROM scratch
COPY --from=build /rootfs /
ENV PATH=/bin
USER 65532:65532
CMD ["weir"]
