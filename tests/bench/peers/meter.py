"""Runs the command in its arguments, and prints its seconds and peak bytes as a last line.

Linux starts a child's peak memory at its parent's. So a command is measured from this small process, and not from the
one that holds the peers' data.
"""

import os
import sys
import time

if __name__ == "__main__":
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
    print(time.perf_counter() - started, usage.ru_maxrss * 1024)
    sys.exit(os.waitstatus_to_exitcode(status))
