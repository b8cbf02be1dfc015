# What the tests run beside the nodes. bases.py builds each stage on its stand-in for Debian's image.
ARG BASE_IMAGE

FROM ${BASE_IMAGE} AS tools
RUN apt-get update \
    && apt-get install -y --no-install-recommends netcat-openbsd nftables python3 \
    && rm -rf /var/lib/apt/lists/*

FROM tools AS firewall
ENTRYPOINT ["nft"]

FROM tools AS collector
COPY collector.py /opt/
ENTRYPOINT ["python3", "-u", "/opt/collector.py"]

FROM tools AS s3
COPY packages s3_server.py s3.py /opt/
ENTRYPOINT ["python3", "-u", "/opt/s3.py"]
