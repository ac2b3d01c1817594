"""Run by test_sharding.py in processes of their own, since devices are fixed when JAX starts."""

import re
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxpmr as pmr
from tests.common import close, planted


def main(process=None, port=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4 if port is None else 1)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            int(process),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    X, y = planted("bernoulli", n=200)
    by_sample = NamedSharding(
        jax.make_mesh((jax.device_count(),), ("samples",)), PartitionSpec("samples")
    )
    mine = slice(None) if port is None else slice(100 * int(process), 100 * int(process) + 100)
    shards = [jax.make_array_from_process_local_data(by_sample, array[mine]) for array in (X, y)]
    fit = pmr.fit(*shards, "bernoulli", rank=2)
    close(np.asarray(fit.coef), np.asarray(pmr.fit(X, y, "bernoulli", rank=2).coef), 1e-7)
    print(fit)
    if port is None:
        program = (
            jax.jit(lambda X, y: pmr.path(X, y, "bernoulli", rank=2).coef).lower(*shards).compile()
        )
        collectives = re.findall(
            r"= (.*) (all-gather|all-to-all|all-reduce)(?:-start)?\(", program.as_text()
        )
        assert collectives
        assert not [
            shapes
            for shapes, _ in collectives
            if re.search(r"[\[,](200|50)[,\]]", shapes) and "," in shapes.split("]")[0]
        ], collectives
        assert not program(*shards)[-1].any()
        places = pmr.sweep(lambda x: jax.numpy.zeros(x).device.id, x=range(8), strategy="python")
        assert set(places.values) == {0, 1, 2, 3}


if __name__ == "__main__":
    main(*sys.argv[1:])
