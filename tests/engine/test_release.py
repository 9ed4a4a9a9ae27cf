"""The digest by which a client tells whether its workers run the same code."""

import pytest

from xmodal.engine.release import Release, describe_mismatch, source_digest

MODULES = {"__init__.py": b"", "core/sums.py": b"x = 1\ny = 2\n"}


@pytest.fixture
def digest_of(tmp_path_factory):
    def write_and_hash(files):
        package = tmp_path_factory.mktemp("package")
        for name, content in files.items():
            (package / name).parent.mkdir(parents=True, exist_ok=True)
            (package / name).write_bytes(content)
        return source_digest(package)

    return write_and_hash


@pytest.mark.parametrize(
    "files",
    [
        {"core/sums.py": b"x = 1\r\ny = 2\r\n"},
        {"catalogs/analyses/demo.toml": b"", "catalogs/filter.py": b""},  # as in a wheel
        {"core/__pycache__/sums.cpython-312.pyc": b""},
        {"core/.#sums.py": b"", "core/.ipynb_checkpoints/sums.py": b"", "core/sums.py~": b""},
    ],
)
def test_what_is_not_code_leaves_the_digest_alone(digest_of, files):
    assert digest_of(MODULES | files) == digest_of(MODULES)


def test_an_edited_a_new_and_a_moved_module_change_the_digest(digest_of):
    edited = MODULES | {"core/sums.py": b"x = 1\ny = 3\n"}
    added = MODULES | {"core/more.py": b""}
    moved = {"__init__.py": b"", "sums.py": MODULES["core/sums.py"]}
    assert len({digest_of(files) for files in (MODULES, edited, added, moved)}) == 4


def test_a_mismatch_says_what_differs():
    client = Release("0.2.0", "aaaa")
    assert describe_mismatch(client, client) is None
    assert "has xmodal 0.1.0, not 0.2.0" in describe_mismatch(Release("0.1.0", "bbbb"), client)
    assert "digest bbbb, not aaaa" in describe_mismatch(Release("0.2.0", "bbbb"), client)
