"""One of the two processes of `run_ensemble` in test_processes.py."""

import functools
import os
import sys

import jax
import numpy as np

import jaxsynth
from tests.ensembles.launch import LOOPBACK, open_hosts


def results(mesh):
    options = {"batch_size": 4, "mesh": mesh}
    return {
        str(reduce): jaxsynth.run_ensemble(jax.random.uniform, 3, 11, reduce=reduce, **options)
        for reduce in (None, "variance")
    }


if __name__ == "__main__":
    from jax._src.lib import _jax

    address, rank, path = sys.argv[1:]
    # JAX has no setting for Gloo's address, and would take that of the host's name.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    assert jax.device_count() == 4
    assert open_hosts(os.getpid()) == LOOPBACK
    np.savez(path, **results(jax.make_mesh((4,), ("members",))))
    assert open_hosts(os.getpid()) == LOOPBACK
