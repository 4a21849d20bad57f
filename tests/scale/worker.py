"""One process of a run on several devices or hosts: worker.py FOLDER DEVICES [PORT PROCESS]."""

import sys

import jax
import pytest

import svjax
from tests.scale.common import SHORT, frame_of, quietly

folder, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(
        address, 2, int(cluster[1]), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
assert jax.device_count() == int(devices) * (2 if cluster else 1)
returns, own = svjax.example_returns().iloc[:500], f"{folder}/{jax.process_index()}"
for _ in range(2):  # the second time, from the checkpoint
    fit = quietly(svjax.fit, svjax.SV(), returns, chains=7, checkpoint=f"{folder}/run", **SHORT)
fit.save(f"{own}-fit.nc")
if cluster:
    for name, fit in quietly(svjax.fit_many, svjax.SV(), frame_of(returns), **SHORT).items():
        fit.save(f"{own}-{name}.nc")
    mine = jax.process_index()
    for model, y, cause in (
        (svjax.SV(), returns + mine, "data"),
        (svjax.SV(leverage=bool(mine)), returns, "model"),
    ):
        with pytest.raises(svjax.InputError, match=f"different jobs: they differ in their {cause}"):
            svjax.fit(model, y)
