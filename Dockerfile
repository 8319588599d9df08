FROM rust:1.95-trixie AS build
RUN rustup component add llvm-tools
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked scripts/build-release

# The image needs only these two files. If you have both in a folder, `--build-context ready=FOLDER`
# takes the place of this stage, and then nothing is compiled or pulled.
FROM scratch AS ready
COPY --from=build /src/target/dist/reftoken /etc/ssl/certs/ca-certificates.crt /

# There is no mkdir without a base image, so WORKDIR makes the empty folders that the last stage copies.
FROM scratch AS folders
WORKDIR /temporary/tmp
WORKDIR /state/reftoken

# The binary is static. Its glibc looks names up in /etc/hosts and then by /etc/resolv.conf, and the
# container runtime provides both files.
FROM scratch
LABEL org.opencontainers.image.title="reftoken" \
      org.opencontainers.image.description="A token gateway: opaque references for clients, real tokens for your app" \
      org.opencontainers.image.licenses="MIT"
COPY --from=ready /ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=ready --chmod=755 /reftoken /usr/local/bin/reftoken
COPY --from=folders --chmod=1777 /temporary/ /
# A Docker volume mounted at /var/lib/reftoken takes this owner, so SQLite can write to it.
COPY --from=folders --chown=65532:65532 /state/ /var/lib/
ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt
# By number, because the kubelet cannot check runAsNonRoot against a name.
USER 65532:65532
EXPOSE 8400 8401
ENTRYPOINT ["/usr/local/bin/reftoken"]
CMD ["serve", "--config", "/etc/reftoken/config/reftoken.yaml"]
