"""Studies in a process of their own: `python -m tests.studies.worker ROLE FOLDER [RANK PORT]`."""

import functools
import itertools
import sys
import time
from pathlib import Path

import jax

import jaxblock as jb
from jaxblock.studies import running
from tests.studies import cases


def three_devices(folder):
    """Waits to be killed, with two chunks in the checkpoint and a third in memory."""
    jax.config.update("jax_num_cpu_devices", 3)
    chunks = itertools.count(1)

    def advance(self, count):
        if next(chunks) == 3:
            print(count, flush=True)
            time.sleep(600)

    running.Progress.advance = advance
    cases.whole_plots(folder=folder, chunk_size=512, checkpoint_seconds=0)


def member(folder, rank, port):
    from jax._src.lib import xla_client

    # JAX has no setting for the address of CPU collectives, which would otherwise listen on the host's own.
    make = xla_client._xla.make_gloo_tcp_collectives
    xla_client._xla.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    # Only the first process has the checkpoint, as if the hosts shared no disk.
    checkpoint = Path(folder, f"checkpoint-{rank}")
    cases.cheap(folder=checkpoint).save(Path(folder, f"result-{rank}"))
    for changes in ({"seed": int(rank)}, {"seed": 5, "folder": checkpoint}, {"folder": checkpoint / "study.json"}):
        try:
            cases.cheap(**changes)
        except jb.JaxblockError as error:
            print(error)
    jax.distributed.shutdown()


if __name__ == "__main__":
    {"three_devices": three_devices, "member": member}[sys.argv[1]](*sys.argv[2:])
