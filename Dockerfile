# See docs/operations/deployment.md. Both stages use one Debian release, since the binary links its C library.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# For cargo, such as --no-default-features, which leaves SQL out.
ARG CARGO_FLAGS=""
# hadolint ignore=SC2086
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target,sharing=locked \
    cargo install --path . --locked --root /out $CARGO_FLAGS

FROM debian:bookworm-slim
# Connectors and promote check TLS against these roots, so the newest are wanted.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 flowstead \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /var/lib/flowstead --shell /usr/sbin/nologin flowstead \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/flowstead
COPY --from=build /out/bin/flowstead /usr/local/bin/flowstead
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/flowstead/

# FLOWSTEAD_URL is where the health check looks. Change it along with the port or TLS.
ENV FLOWSTEAD_DATA_DIR=/var/lib/flowstead \
    FLOWSTEAD_BIND=0.0.0.0 \
    FLOWSTEAD_SECURE=true \
    FLOWSTEAD_URL=http://127.0.0.1:10000
USER 10001:10001
VOLUME /var/lib/flowstead
EXPOSE 10000
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s CMD ["flowstead", "ping"]
# No shell stands between, so the server itself gets SIGTERM and drains.
ENTRYPOINT ["flowstead"]
CMD ["serve"]
