"""A real S3 server, which checks signatures, policies and CORS: Ceph's gateway, in memory."""

import configparser
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

from tests.support.services import KEY, SECRET, free_port, need, process

WORKER_KEY, WORKER_SECRET = "worker-key", "worker-secret"
"""A second user, who owns nothing and may do only what a bucket's policy grants."""


def _configure(folder, fsid, monitor, port):
    settings = configparser.ConfigParser(interpolation=None)
    settings["global"] = {
        "fsid": fsid,
        "mon_host": monitor,
        "ms_bind_msgr1": "false",
        "ms_mon_client_mode": "crc",
        "mon_data_avail_crit": "0",
        "mon_allow_pool_size_one": "true",
        "paxos_propose_interval": "0.05",
        "osd_crush_chooseleaf_type": "0",
        "osd_objectstore": "memstore",
        "memstore_device_bytes": str(8 * 2**30),
        "osd_pool_default_pg_autoscale_mode": "off",
        "admin_socket": "",
        "log_file": f"{folder}/$name.log",
        "mon_cluster_log_file": f"{folder}/cluster.log",
        "rgw_frontends": f"beast endpoint=127.0.0.1:{port}",
        "rgw_dns_name": "localhost",
        "rgw_thread_pool_size": "32",
        **{f"{side}_addr": "127.0.0.1" for side in ("public", "cluster")},
        **{f"auth_{who}_required": "none" for who in ("cluster", "service", "client")},
        **{f"osd_pool_default_{what}": "1" for what in ("size", "min_size", "pg_num", "pgp_num")},
        **{f"osd_class_{which}_list": "*" for which in ("load", "default")},
        **{f"{what}_dir": str(folder) for what in ("run", "crash")},
    }
    for daemon in ("mon", "osd", "rgw"):
        (folder / daemon).mkdir()
        settings["global"][f"{daemon}_data"] = str(folder / daemon)
    with open(folder / "ceph.conf", "w") as file:
        settings.write(file)


@contextmanager
def gateway(folder):
    fsid, disk, port, monitor_port = str(uuid.uuid4()), str(uuid.uuid4()), free_port(), free_port()
    monitor = f"v2:127.0.0.1:{monitor_port}"
    _configure(folder, fsid, monitor, port)

    def command(program, *arguments):
        return [need(program), "--conf", str(folder / "ceph.conf"), *map(str, arguments)]

    def once(*arguments):
        subprocess.run(command(*arguments), check=True, capture_output=True, timeout=240)

    with ExitStack() as daemons:

        def start(*arguments, port=None):
            daemons.enter_context(process(command(*arguments, "-f"), folder / "daemons.log", port))

        once(
            "monmaptool", "--create", "--fsid", fsid, "--addv", "a", f"[{monitor}]", folder / "map"
        )
        once("ceph-mon", "--id", "a", "--mkfs", "--monmap", folder / "map")
        start("ceph-mon", "--id", "a", port=monitor_port)
        once("ceph", "osd", "new", disk)
        once("ceph-osd", "--id", "0", "--mkfs", "--osd-uuid", disk)
        start("ceph-osd", "--id", "0")
        start("radosgw", "--name", "client.rgw", port=port)
        for user, key, secret in (("owner", KEY, SECRET), ("worker", WORKER_KEY, WORKER_SECRET)):
            keys = ("--access-key", key, "--secret-key", secret)
            once("radosgw-admin", "user", "create", "--uid", user, "--display-name", user, *keys)
        yield f"http://127.0.0.1:{port}"
