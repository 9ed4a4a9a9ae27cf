import shutil
import uuid

import fsspec
import pytest

from tests.cluster import campaign
from tests.cluster.servers import LOOPBACK, Cluster, S3Server
from xmodal.storage.folder import Folder


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    return tmp_path_factory.mktemp("inputs")


@pytest.fixture(scope="session")
def analysis(inputs):
    return campaign.write_inputs(inputs)


@pytest.fixture(scope="session")
def reference_store(analysis, tmp_path_factory):
    store = tmp_path_factory.mktemp("reference") / "store.zarr"
    return store, campaign.run(analysis, store, workers=1)


@pytest.fixture(scope="session")
def reference(reference_store):
    """The results of the analysis on one core, uninterrupted."""
    return reference_store[1]


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store.zarr"


@pytest.fixture
def finished(reference_store, store):
    """A store of the finished analysis, to do with as a test likes."""
    return shutil.copytree(reference_store[0], store)


@pytest.fixture(scope="session")
def s3_server():
    server = S3Server()
    yield server
    server.stop()


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """The URL of an empty bucket."""
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    # fsspec keeps one file system for each set of options, so these must name the server.
    options = {"endpoint_url": s3_server.environment["AWS_ENDPOINT_URL"]}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    s3_server.start()
    Folder(url := f"s3://{uuid.uuid4().hex}").prepare()
    return url


@pytest.fixture(scope="session")
def cluster(s3_server, tmp_path_factory):
    """A scheduler with two workers of one thread each."""
    with Cluster(tmp_path_factory.mktemp("cluster"), s3_server.environment) as started:
        started.workers = started.add_workers(2)
        assert started.listening_on() == {LOOPBACK}
        yield started


@pytest.fixture
def writes(monkeypatch):
    """The paths within a store that this process writes from now on."""
    paths, write = [], Folder.write

    def record(folder, name, content):
        write(folder, name, content)
        paths.append((folder / name).url.partition(".zarr/")[2])

    monkeypatch.setattr(Folder, "write", record)
    return paths
