# The one image of Drover: the binary, and the shared libraries that it needs.

FROM docker.io/library/rust:1.95-bookworm AS compile
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package drover \
    && e2e/cluster/image-root target/release/drover /image

FROM scratch
COPY --from=compile /image/ /
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/drover"]
