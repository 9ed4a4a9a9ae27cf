"""What a run sets up on the workers of a cluster, those that join later included."""

import contextlib
import uuid
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)
from distributed import WorkerPlugin
from threadpoolctl import threadpool_limits


class _SingleThreadedBlas(WorkerPlugin):
    def setup(self, worker: Any) -> None:
        self.limits = threadpool_limits(1, user_api="blas")

    def teardown(self, worker: Any) -> None:
        self.limits.restore_original_limits()


@contextlib.contextmanager
def single_threaded_blas(client: Any) -> Iterator[None]:
    """Keep BLAS from starting threads of its own inside tasks."""
    name = f"xmodal-{uuid.uuid4().hex}"
    client.register_plugin(_SingleThreadedBlas(), name=name)
    try:
        yield
    finally:
        with contextlib.suppress(Exception):  # the cluster may be gone, which is reported elsewhere
            client.unregister_worker_plugin(name)
