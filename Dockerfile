# One image holds the operator and the sidecar.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --bin weir --bin weir-sidecar

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/target/release/weir /src/target/release/weir-sidecar /usr/local/bin/
USER 65532:65532
CMD ["weir"]
