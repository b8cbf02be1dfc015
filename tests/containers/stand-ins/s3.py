"""Stands in for Compose's S3 server: `s3.py posix FOLDER` serves, on port 7070, a bucket for each folder in FOLDER.

The objects are kept in memory, and signatures are not checked.
"""

import logging
import signal
import sys
from pathlib import Path

from moto.core.models import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from s3_server import start

if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    # The health check passes once the port is open, so the buckets come first.
    for folder in Path(sys.argv[2]).iterdir():
        s3_backends[DEFAULT_ACCOUNT_ID]["aws"].create_bucket(folder.name, "us-east-1")
    start("0.0.0.0", 7070)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    signal.pause()
