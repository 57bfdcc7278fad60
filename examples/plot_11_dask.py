"""
A tensor on a Dask cluster
==========================

A Dask array goes through the same function as any other. Its chunks stay on the
workers. With no gaps and few atoms, each chunk is read once and projected on the
dictionaries, and the sweeps then run on that small projection.
"""

import tempfile

import dask.array as da
import zarr
from dask.distributed import Client, LocalCluster
from tensorly.metrics import congruence_coefficient

from tensorly_mdtd import dictionary_parafac, plot
from tensorly_mdtd.datasets import make_synthetic

shape = (200, 150, 200)
# Two workers in threads of this process, on free local ports, with no dashboard.
local = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "processes": False,
    "n_workers": 2,
    "threads_per_worker": 1,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}

with tempfile.TemporaryDirectory() as folder:
    stored = zarr.create_array(folder, shape=shape, chunks=(50, 75, 200), dtype="f8")
    data = make_synthetic(shape, rank=5, out=stored, random_state=0)

    with LocalCluster(**local) as cluster, Client(cluster):
        tensor = da.from_zarr(stored)
        model = dictionary_parafac(tensor, 5, data.dictionaries, random_state=0)

# %%
# The model is small and lives in this process. The data is synthetic, so we can compare
# its factors with the true ones: a congruence of 1 is a perfect match.

print(model)
print(f"congruence: {congruence_coefficient(model.factors, data.model.factors)[0]:.5f}")
figure = plot.convergence(model)
