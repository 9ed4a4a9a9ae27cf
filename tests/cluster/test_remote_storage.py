"""Web servers, archives and buckets as they are: busy, guarded, and loose with their tags."""

import http.server
import itertools
import pickle
import shutil
import urllib.parse
import zipfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from tests.cluster.campaign import assert_same, changed, run
from tests.cluster.servers import LOOPBACK, relay, serving
from xmodal.io.maps.skies import read_sky
from xmodal.io.store.bispectrum_table import fingerprint_bispectrum, open_bispectrum
from xmodal.pipeline.status import status
from xmodal.storage import fingerprints
from xmodal.storage.files import expand
from xmodal.storage.fingerprints import fingerprint
from xmodal.storage.folder import Folder
from xmodal.storage.urls import locate

pytestmark = pytest.mark.usefixtures("impatient")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """`tmp_path` on the web, with ranges and one ETag for all, and no lists of folders."""
    monkeypatch.setenv("no_proxy", LOOPBACK)

    class Site(http.server.BaseHTTPRequestHandler):
        faults = iter(())

        def do_GET(self):
            path, _, query = self.path.partition("?")
            file = tmp_path / urllib.parse.parse_qs(query).get("id", [path[1:]])[0]
            fault = next(Site.faults, None)
            if isinstance(fault, int) or not file.is_file():
                return self.send_error(fault if isinstance(fault, int) else 404)
            content, wanted = file.read_bytes(), self.headers.get("Range")
            self.send_response(206 if wanted else 200)
            if wanted:
                first, last = map(int, wanted.removeprefix("bytes=").split("-"))
                self.send_header("Content-Range", f"bytes {first}-{last}/{len(content)}")
                content = content[first : last + 1]
            self.send_header("Content-Length", str(len(content)))
            self.send_header("ETag", '"5f3a-1000000"')
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

        do_HEAD = do_GET

    with serving(Site) as url:
        Site.url = url
        yield Site


def test_an_etag_stands_for_a_file_only_at_its_own_url(site, tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprints, "LARGE_BYTES", 1)
    for name in "ab":
        (tmp_path / name).write_text(name)
    urls = [f"{site.url}/{own}" for own in ("a", "b", "get?id=a", "get?id=b", "a?sky=1", "a?sky=2")]
    assert len(set(map(fingerprint, urls))) == 6
    assert fingerprint(f"{urls[2]}&sig=today") == fingerprint(f"{urls[2]}&sig=tomorrow")


def test_only_the_etag_of_an_upload_in_one_part_is_a_hash(bucket, monkeypatch):
    monkeypatch.setattr(fingerprints, "LARGE_BYTES", 1)
    system, content = fsspec.filesystem("s3"), bytes(11 * 2**20)
    for name, part in itertools.product("ab", (5, 50)):
        system.pipe_file(f"{bucket}/{name}{part}", content, chunksize=part * 2**20)
    assert fingerprint(f"{bucket}/a50") == fingerprint(f"{bucket}/b50")
    assert fingerprint(f"{bucket}/a5") != fingerprint(f"{bucket}/b5")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:.*(format 3|V3)")
def test_a_change_to_a_table_on_the_web_is_seen(site, tmp_path, version):
    table, url = skies.table(np.ones((1, 1, 1, 6, 6, 6)), None, "T"), f"{site.url}/b.zarr"

    def published():
        table.chunk(ell1=2).to_dataset().to_zarr(tmp_path / "b.zarr", mode="w", zarr_format=version)
        return fingerprint_bispectrum(url, key="k")

    first = published()
    assert published() == first
    table[0, 5, 5, 4] = 2
    assert published() != first
    xr.testing.assert_equal(open_bispectrum(url, key="k"), table)


@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_passing_faults_are_waited_out_and_others_named(site, tmp_path, cache):
    campaign.write_map(tmp_path / "a.fits", sky := campaign.sky(0))

    def read(name="a.fits"):
        assert fingerprint(f"{cache}{site.url}/{name}") == fingerprint(f"{tmp_path}/{name}")
        return read_sky(f"{cache}{site.url}/{name}", "T", units="uK", key="k").components["T"]

    site.faults = iter(np.random.default_rng(0).choice([None] * 6 + [503, 429, "cut"], 1000))
    np.testing.assert_array_equal(read(), sky[0])
    for code, message in (
        (503, "status 503, 7 times"),
        (403, "access is refused"),
        (None, "no such file"),
    ):
        site.faults = itertools.repeat(code)
        with pytest.raises(xm.InputError, match=message):
            read("b.fits")


def test_threads_find_every_file_of_a_newly_opened_archive(tmp_path):
    names = [str(number) for number in range(20_000)]
    with zipfile.ZipFile(tmp_path / "many.zip", "w") as archive:
        for name in names:
            archive.writestr(name, name)
    files, _ = locate(f"zip://::{tmp_path}/many.zip")
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(files.cat_file, names[-64:])) == [n.encode() for n in names[-64:]]


def test_a_finished_store_opens_from_anywhere(site, finished, reference, tmp_path, analysis):
    flat = shutil.make_archive(tmp_path / "flat", "zip", finished)
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, finished.name)
    web = f"{site.url}/{finished.name}"
    for url in (
        f"zip://::{flat}",
        f"zip::{flat}",
        f"zip://{finished.name}::{nested}",
        f"zip://::{site.url}/flat.zip",
        f"simplecache::file://{finished}",
        f"simplecache::{web}",
        web,
        f"{web}?sig=abcdefgh",
    ):
        site.faults = itertools.cycle([None] * 9 + [503] * ("zip" not in url))
        tree = xm.open_store(url)
        assert_same(tree, reference)
        xr.testing.assert_equal(pickle.loads(pickle.dumps(tree["basis/q"])), reference["basis/q"])
        assert status(url)["state"] == "complete"
        if "file://" not in url:
            with pytest.raises(xm.InputError, match="can only be read"):
                run(analysis, url)


def test_a_glob_on_the_web_loses_no_folder(tmp_path):
    for number in range(3):
        Folder(str(tmp_path)).write(f"sims/{number}/map.fits", b"x")

    class Flaky(http.server.SimpleHTTPRequestHandler):
        faults = iter(range(3))

        def do_GET(self):
            self.directory = str(tmp_path)
            if self.path != "/sims/1/" or next(self.faults, None) is None:
                super().do_GET()

    with serving(Flaky) as url:
        assert expand(f"{url}/sims/*/map.fits") == [f"{url}/sims/{n}/map.fits" for n in range(3)]


@pytest.mark.cluster
def test_credentials_for_a_prefix(analysis, reference, bucket, s3_server, monkeypatch):
    """As on S3, they get 403 for the bucket, for other lists, and for a file that is missing."""
    name, system, seen = bucket.removeprefix("s3://"), fsspec.filesystem("s3"), Counter()
    direct = fsspec.filesystem("s3", use_listings_cache=False, **fsspec.config.conf["s3"])
    for key in ("team/run.zarr/left", "team/other"):
        system.call_s3("create_multipart_upload", Bucket=name, Key=key)

    def decide(method, target):
        path, _, query = urllib.parse.unquote(target).partition("?")
        seen[method, path.strip("/") == name] += 1
        if path.strip("/") == name:
            return None if method == "GET" and "prefix=team/" in query else 403
        is_missing = method in ("GET", "HEAD") and not direct.isfile(path[1:])
        return 403 if is_missing or not path.startswith(f"/{name}/team/") else None

    with serving(relay(s3_server.port, decide)) as endpoint:
        monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        forecast = changed(analysis, data=None, simulations=None)
        tree = run(forecast, f"{bucket}/team/run.zarr")
        np.testing.assert_allclose(tree["basis/q"], reference["basis/q"], atol=1e-10)
        with pytest.raises(xm.InputError, match="access is refused"):
            run(forecast, f"{bucket}/elsewhere.zarr")
        assert Folder(f"{bucket}/team/nothing").files() == set()
        assert fingerprint(*expand(f"{bucket}/team/run.zarr/basis"))
        Folder(f"{bucket}/team").write("large", bytes(101 * 2**20))
    assert not seen["PUT", True] + seen["POST", False]
    left = system.call_s3("list_multipart_uploads", Bucket=name)["Uploads"]
    assert [own["Key"] for own in left] == ["team/other"]
