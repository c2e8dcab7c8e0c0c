"""One process: python -m tests.compile.sharded FOLDER PORT PROCESSES DEVICES RANK"""

import sys

import jax
import numpy as np

folder, (port, processes, devices, rank) = sys.argv[1], map(int, sys.argv[2:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)

from ..support import fit, regression, regression_data  # noqa: E402  (it starts JAX)

assert jax.device_count() == processes * devices
draws = {}
for name in ("single 32", "nodes 32", "rows 32", "single 31", "rows 31"):
    shard, rows = name.split()
    options = {} if shard == "single" else {"devices": jax.devices(), "shard": shard}
    draws[name] = fit(regression, *regression_data(int(rows)), **options).get_samples()["beta"]
np.savez(f"{folder}/{rank}.npz", **draws)
