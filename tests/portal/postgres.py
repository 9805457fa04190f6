"""A PostgreSQL server from the system's own binaries, on a free loopback port."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.services import free_port


def binaries():
    """Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


@contextmanager
def running():
    """The server's URL, without a database's name."""
    # It refuses to run as root, and pytest's folders are closed to other users.
    owner = {"user": "nobody"} if os.geteuid() == 0 else {}
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="teravox-postgres-") as folder:
        if owner:
            shutil.chown(folder, **owner)
        options = {"cwd": folder, "text": True, **owner}
        fresh = [
            "-D",
            "data",
            "-U",
            "teravox",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-locale",
            "--no-sync",
        ]
        subprocess.run(
            [binaries() / "initdb", *fresh], check=True, stdout=subprocess.DEVNULL, **options
        )
        place = ["-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"]
        quiet = ["-c", "log_min_error_statement=panic", "-c", "log_checkpoints=off"]
        with subprocess.Popen(
            [binaries() / "postgres", *place, *quiet], stderr=subprocess.PIPE, **options
        ) as server:
            try:
                log = []
                for line in server.stderr:
                    log.append(line)
                    if "ready to accept connections" in line:
                        break
                else:
                    raise RuntimeError("".join(log))
                yield f"postgresql://teravox@127.0.0.1:{port}"
            finally:
                server.send_signal(signal.SIGINT)
                server.communicate()
