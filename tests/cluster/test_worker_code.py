"""A run refuses workers that have other code than its own, under the same version number."""

import importlib
import shutil
from pathlib import Path

import pytest
from distributed import Client

import xmodal as xm
from tests import skies
from tests.cluster.servers import Cluster
from xmodal.engine.connect import open_executor

OTHER_CODE = r"the worker at \S+ has other code than this process, though both call it xmodal"


@pytest.fixture
def package(tmp_path):
    """A copy of the package, for workers to import in place of the client's."""
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(xm.__file__).parent, tmp_path / "site/xmodal", ignore=ignore)


@pytest.fixture
def copy_cluster(package, tmp_path):
    with Cluster(tmp_path / "cluster", {"PYTHONPATH": str(package.parent)}) as cluster:
        yield cluster


def test_the_code_that_a_worker_has_loaded_is_what_counts(package, copy_cluster, tmp_path):
    module = package / "core/modes.py"
    original = module.read_bytes()
    module.write_bytes(original + b"EDITED = True\n")
    (stale,) = copy_cluster.add_workers(1)
    with Client(copy_cluster.address, set_as_default=False) as client:
        client.run(lambda: importlib.import_module("xmodal.engine.cache").__name__)  # as tasks do

    # The files are now the client's again, but for their line endings.
    module.write_bytes(original.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    with pytest.raises(xm.InputError, match=OTHER_CODE):
        xm.run(skies.analysis(tmp_path), tmp_path / "store", scheduler=copy_cluster.address)

    copy_cluster.kill(stale)
    copy_cluster.add_workers(1)
    with open_executor(copy_cluster.address, None, print) as executor:
        assert executor.slots == 1


def test_a_worker_whose_code_has_no_digest_is_refused(package, copy_cluster):
    (package / "engine/release.py").unlink()
    copy_cluster.add_workers(1)
    with (
        pytest.raises(xm.InputError, match=OTHER_CODE),
        open_executor(copy_cluster.address, None, print),
    ):
        pass
