"""Invert five rows, alone or as one of two processes, and print the results."""

import json
import sys

import jax
import numpy as np

import stabjax as sj


def five_rows(chunk_size=None):
    k, depths = np.linspace(1, 2, 5), -np.arange(1.0, 6)[:, None]
    delta = np.array(sj.phase_shifts(sj.Layers([3.0], depths), k, 5))
    delta += np.random.default_rng(0).normal(0, 0.01, delta.shape)
    data, space = sj.PhaseShifts(delta, k, error=0.01), sj.LayerSpace(1, 5.0, (-8.0, 0.0))
    keys, method = jax.random.split(jax.random.key(0), 5), sj.IRRS.named("gradient", samples=200)
    results = sj.invert_batch(keys, data, space, method, chunk_size=chunk_size)
    return [[*result.point, result.chi2, result.uncertainty, result.rounds] for result in results]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    print(json.dumps({"devices": jax.device_count(), "rows": five_rows(chunk_size=4)}))
