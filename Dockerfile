# Both stages are Debian 13, so the binary runs on the glibc that it was linked against.
FROM rust:1.95-trixie AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    cargo build --release --locked --bin reftoken \
    && install -D --strip target/release/reftoken /out/bin/reftoken \
    && mkdir -p /out/state/reftoken

# glibc, libgcc and the public CAs; no shell and no package manager.
FROM gcr.io/distroless/cc-debian13:nonroot
LABEL org.opencontainers.image.title="reftoken" \
      org.opencontainers.image.description="A token gateway: opaque references for clients, real tokens for your app" \
      org.opencontainers.image.licenses="MIT"
COPY --from=build /out/bin/reftoken /usr/local/bin/reftoken
# A Docker volume mounted at /var/lib/reftoken takes this owner, so SQLite can write to it.
COPY --from=build --chown=65532:65532 /out/state/ /var/lib/
# By number, because the kubelet cannot check runAsNonRoot against a name.
USER 65532:65532
EXPOSE 8400 8401
ENTRYPOINT ["/usr/local/bin/reftoken"]
CMD ["serve", "--config", "/etc/reftoken/config/reftoken.yaml"]
