"""Starting the devices of this host, and joining other hosts."""

import contextlib
import os
from collections.abc import Iterator

import jax
import numpy as np

from .._lanes.capacity import host_cores


@contextlib.contextmanager
def started(
    count: int, coordinator: str | None, processes: int | None, process_id: int | None
) -> Iterator[None]:
    """Make each core a device for `count` problems, and join the other hosts if there are any."""
    cores = host_cores()
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if cores and not chosen and (count >= cores or coordinator):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # A program that calls this command may have started JAX already. Its devices then serve.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores)
    if coordinator is None:
        if processes is not None or process_id is not None:
            raise ValueError("--processes and --process-id need --coordinator.")
        yield
        return
    # If JAX detects Slurm or Open MPI it gives a process one GPU, where a host needs all its own.
    detection = None if processes is None or process_id is None else "deactivate"
    with _output_to_stderr():
        jax.distributed.initialize(
            coordinator, processes, process_id, cluster_detection_method=detection
        )
        yield


@contextlib.contextmanager
def refusing_together() -> Iterator[None]:
    """If the block raises on the first host, raise on all, or they would wait for it."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    failed = True
    try:
        yield
        failed = False
    finally:
        refused = jax.process_count() > 1 and broadcast_one_to_all(np.int32(failed))
    if refused:
        raise ValueError("Host 0 refused the job, and has printed why.")


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """The library that connects the hosts prints from C++, which would corrupt the report."""
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)
