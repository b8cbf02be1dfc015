# From the root of the repository: docker build -f deploy/Dockerfile -t backsight:0.2.0 .

ARG RUST_IMAGE=rust:1.95-trixie
ARG BASE_IMAGE=debian:trixie-slim
# The stage or image that has /installed/bin/backsight. Name an image, and nothing is compiled.
ARG BINARY_IMAGE=build

FROM ${RUST_IMAGE} AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/target \
    cargo install --locked --path server --root /installed --target-dir /target

# By default this is the stage above, which has no tag.
# hadolint ignore=DL3006
FROM ${BINARY_IMAGE} AS binary

FROM ${BASE_IMAGE}
# The roots are for S3 and collectors, and curl is for health checks. Debian drops old versions, so none is pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 backsight \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/backsight --shell /usr/sbin/nologin backsight \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/backsight /var/tmp/backsight
COPY --from=binary /installed/bin/backsight /usr/local/bin/backsight
COPY LICENSE /usr/share/doc/backsight/LICENSE

# A number, by which Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/backsight
# On this address a node refuses to start without tokens and TLS, unless it is given --insecure.
ENV BACKSIGHT_LISTEN=0.0.0.0:7878 \
    BACKSIGHT_LOG_FORMAT=json \
    TMPDIR=/var/tmp/backsight
EXPOSE 7878
ENTRYPOINT ["backsight"]
CMD ["serve"]
