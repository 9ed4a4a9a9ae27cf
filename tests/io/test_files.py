import functools
import gzip
import http.server
import os
import shutil
import threading
import uuid

import fsspec
import numpy as np
import pytest

from xmodal.core.grids.pixels import Healpix
from xmodal.errors import InputError
from xmodal.io.maps.skies import read_sky, write_map
from xmodal.io.text import read_text, read_toml
from xmodal.remarks import texts
from xmodal.storage import fingerprints
from xmodal.storage.files import Origin, expand, open_binary, write_bytes
from xmodal.storage.fingerprints import fingerprint
from xmodal.storage.urls import redact, resolve


@pytest.mark.parametrize(
    ("path", "base", "expected"),
    [
        ("a.fits", "/data/run", "/data/run/a.fits"),
        ("../a*.fits", "/data/run", "/data/a*.fits"),
        ("/a.fits", "s3://bucket/run", "/a.fits"),
        ("~/a.fits", "/data", "/home/someone/a.fits"),
        ("../a.fits", "s3://bucket/run/", "s3://bucket/a.fits"),
        ("simplecache::s3://other/a.fits", "/data", "simplecache::s3://other/a.fits"),
    ],
)
def test_resolve(path, base, expected, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    assert resolve(path, base) == expected


@pytest.mark.parametrize("protocol", ["", "file://", "memory://"])
def test_globs_are_in_natural_order_and_keep_their_protocol(tmp_path, protocol):
    names = [f"{protocol}{tmp_path}/sim_{n}.fits" for n in (1, 2, 10)]
    for name in names:
        write_bytes(name, b"x")
    assert expand(f"{protocol}{tmp_path}/sim_*.fits") == names
    assert expand(f"{protocol}{tmp_path}/sim_?.fits") == names[:2]
    with pytest.raises(InputError, match="no file matches"):
        expand(f"{protocol}{tmp_path}/map_*.fits")
    with pytest.raises(InputError, match="no such file"):
        expand(f"{protocol}{tmp_path}/map.fits")


def test_brackets_in_existing_names_are_not_globs(tmp_path):
    name = f"{tmp_path}/run [2]/map[1].fits"
    write_bytes(name, b"x")
    write_bytes(f"{tmp_path}/run [2]/map1.fits", b"y")
    assert expand(name) == [name]
    assert read_text(name) == "x"
    assert len(expand(f"{tmp_path}/run [2]/*.fits")) == 2


@pytest.mark.parametrize("remembered", [False, True])
def test_fingerprint_follows_content_alone(tmp_path, monkeypatch, remembered):
    monkeypatch.setenv("XMODAL_CACHE", str(tmp_path / "cache"))
    if remembered:
        monkeypatch.setattr(fingerprints, "LARGE_BYTES", 1)
        monkeypatch.setattr(fingerprints, "_SETTLED_NS", -(10**9))
    path = tmp_path / "a"
    path.write_bytes(b"abc")
    first = fingerprint(str(path))
    assert (tmp_path / "cache").exists() == remembered
    os.utime(path, (1, 1))
    path = path.rename(tmp_path / "b")
    assert fingerprint(str(path)) == fingerprint(str(path)) == first
    before = path.stat().st_ctime_ns
    while path.stat().st_ctime_ns == before:
        path.write_bytes(b"abd")
        os.utime(path, (1, 1))
    assert fingerprint(str(path)) != first


def test_fingerprint_of_a_folder(tmp_path):
    write_bytes(f"{tmp_path}/a/.zattrs", b"{}")
    write_bytes(f"{tmp_path}/a/v/0", b"12")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    first = fingerprint(f"{tmp_path}/a")
    assert fingerprint(f"{tmp_path}/b/") == first
    (tmp_path / "a/v/0").rename(tmp_path / "a/v/1")
    (tmp_path / "b/.zattrs").write_text("[]")
    assert len({first, fingerprint(f"{tmp_path}/a"), fingerprint(f"{tmp_path}/b")}) == 3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3://id:pa/ss@bucket/a.fits", "s3://bucket/a.fits"),
        ("at ftp://me:p@ss@host/a and more", "at ftp://host/a and more"),
        ("https://host/a.fits?X-Amz-Signature=abc&b=2: gone", "https://host/a.fits: gone"),
        ("url='https://token@host/a?opaque'", "url='https://host/a'"),
        ("s3://bucket/sim_?.fits", "s3://bucket/sim_?.fits"),
        ("http://host:8000/a@b.fits", "http://host:8000/a@b.fits"),
        ("key wJal/rXUt+nFEMI7 and hunter22 in eu-west", "key *** and *** in eu-west"),
        ("bad key c2VjcmV0S2V5+/w== for me", "bad key *** for me"),
        ("DefaultEndpointsProtocol=https;AccountName=me;AccountKey=c2VjcmV0S2V5+/w==", "***"),
        ("refused sv=2024&sig=Zm9v%2BYmFy%3D&se=1", "refused sv=2024&sig=***&se=1"),
        ("/maps/sig=100000.fits", "/maps/sig=100000.fits"),
    ],
)
def test_redact(text, expected, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wJal/rXUt+nFEMI7")
    monkeypatch.setenv("FSSPEC_FTP", '{"password": "hunter22", "region": "eu-west"}')
    connection = "DefaultEndpointsProtocol=https;AccountName=me;AccountKey=c2VjcmV0S2V5+/w=="
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
    assert redact(text) == expected


def test_an_unknown_protocol_is_reported_without_credentials():
    with pytest.raises(InputError, match="nosuch://host/a") as caught:
        read_text("nosuch://me:hunter22@host/a")
    assert "hunter22" not in str(caught.value)


def test_a_web_server_that_cannot_serve_ranges(tmp_path):
    values = np.random.default_rng(0).normal(size=12 * 128**2)
    write_map(f"{tmp_path}/a.fits", {"T": values}, Healpix(128))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a.fits?token=hunter22"
        try:
            assert expand(url) == [url]
            assert fingerprint(url) == fingerprint(f"{tmp_path}/a.fits")
            sky = read_sky(url, ["T"], key="data.maps")
        finally:
            server.shutdown()
    np.testing.assert_array_equal(sky.components["T"], values)
    assert "hunter22" not in " ".join(texts(sky.notes))


@pytest.fixture
def bucket(monkeypatch):
    """A bucket on a loopback S3 server, and a client whose writes fsspec does not see."""
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {"endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}"}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-key-id")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
    client = pytest.importorskip("boto3").client("s3", region_name="us-east-1", **options)
    name = uuid.uuid4().hex
    client.create_bucket(Bucket=name)
    yield name, client
    client.close()
    server.stop()


def test_object_storage_is_never_stale(bucket, monkeypatch):
    name, client = bucket
    monkeypatch.setattr(fingerprints, "LARGE_BYTES", 1)
    url = f"s3://{name}/sim_1.fits.gz"
    write_map(url, {"T": np.arange(48.0)}, Healpix(2))
    assert expand(f"s3://{name}/sim_*") == [url]
    assert read_sky(url, ["T"], key="data.maps").components["T"][47] == 47
    first = fingerprint(url)
    with open_binary(Origin(url)) as file:
        client.put_object(Bucket=name, Key="sim_2.fits.gz", Body=file.read())
    client.put_object(Bucket=name, Key="sim_1.fits.gz", Body=b"other")
    assert [fingerprint(found) == first for found in expand(f"s3://{name}/sim_*")] == [False, True]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_in_any_encoding(tmp_path, encoding, ending):
    text = '# in µK²\n[data]\nmaps = "café.fits"\n'
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(f"{tmp_path}/a") == text
    assert read_toml(f"{tmp_path}/a") == {"data": {"maps": "café.fits"}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a = 1\nbeam = 5,0\n", "line 2.*beam = 5,0.*point"),
        ("a = “x”\n".encode(), "line 1.*straight quotes"),
        (b'a = "C:\\maps"\n', "line 1.*single quotes"),
        (b"a = [1,\n", "not valid TOML"),
        (b"PK\x03\x04abcdefgh", "binary"),
        (gzip.compress(b"a = 1\n", mtime=0)[:-6], "cut short"),
    ],
)
def test_bad_toml_names_the_cause(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_toml(f"{tmp_path}/a")
