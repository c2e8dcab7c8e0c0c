"""Fit a logistic regression whose rows are spread over two processes, each loading only its own.

Run without arguments, it starts both on this machine. On a cluster, run `work` once on each host.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.sharding import NamedSharding, PartitionSpec

from numpyro_frflow import FRFlow

PROCESSES, ROWS_EACH = 2, 20_000
SLOPES = np.array([1.0, -0.5, 0.0, 0.25])


def model(X, y):
    slopes = numpyro.sample("slopes", dist.Normal(0, 2).expand([X.shape[1]]))
    with numpyro.plate("row", len(X)):
        numpyro.sample("y", dist.Bernoulli(logits=X @ slopes), obs=y)


def load(part):
    """Stands for reading one file of the data."""
    rng = np.random.default_rng(part)
    X = rng.standard_normal((ROWS_EACH, len(SLOPES)), np.float32)
    return X, (rng.logistic(size=ROWS_EACH) < X @ SLOPES).astype(np.int32)


def work(address, rank):
    jax.distributed.initialize(address, PROCESSES, rank, coordinator_bind_address=address)
    rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    X, y = (jax.make_array_from_process_local_data(rows, own) for own in load(rank))
    flow = FRFlow(model, progress_bar=rank == 0)
    flow.run(jax.random.PRNGKey(0), X, y)  # the same key in every process
    if rank == 0:
        flow.print_summary()


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, address]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(PROCESSES)]
    sys.exit(any([worker.wait() for worker in workers]))


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else launch()
