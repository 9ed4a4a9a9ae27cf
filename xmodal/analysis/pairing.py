"""A test that the files which several globs bring together, in sorted order, are of one sky.

A file's *tag* is what tells its path from the other matches of its glob: 3 for first_003.fits.
"""

import os
import posixpath
import re
from collections.abc import Sequence
from itertools import combinations

from xmodal.analysis.entries import Listed
from xmodal.errors import InputError
from xmodal.io.labelled.skies import LabelledSky
from xmodal.remarks import Remark, note, warning
from xmodal.storage.urls import redact

_Tag = tuple[str, ...]


def check_pairing(skies: Sequence[Listed], key: str) -> list[Remark]:
    """Compare the tags of the files of the `skies` that one entry under `key` expands to.

    Two globs whose tags agree for some skies and not for others are refused: each lacks a file that
    the other has. If they agree for none, the files may be numbered independently, and a remark is
    returned. It is a warning if some tag occurs in both globs.
    """
    if len(skies) < 2 or any(labelled.label for labelled in skies[0].labelled_skies):
        return []
    urls_by_sky = [[_url_of(file) for file in sky.files] for sky in skies]
    matches_by_glob = zip(*urls_by_sky, strict=True)
    remarks = []
    for first, second in combinations(matches_by_glob, 2):
        first_tags = _tags(first)
        second_tags = _tags(second)
        agreements = list(map(_agree, first_tags, second_tags))
        if all(agreements):
            continue
        position = agreements.index(False)
        fact = (
            f"in sorted order {_short_name(first, position)} is paired with "
            f"{_short_name(second, position)}, whose names do not match"
        )
        remedy = "narrow the patterns to the skies that all of them have, or list each sky"
        if any(agreements):
            raise InputError(f"{key}: {fact} as those of other pairs do; {remedy}")
        if set(first_tags).isdisjoint(second_tags):
            remarks.append(note("files-paired-by-order", f"{fact}.", key))
        else:
            remarks.append(warning("files-paired-by-order", f"{fact}; if wrong, {remedy}.", key))
    return remarks


def _url_of(file: str | LabelledSky) -> str:
    return file.source if isinstance(file, LabelledSky) else redact(file)


def _tags(urls: Sequence[str]) -> list[_Tag]:
    """Return the words and numbers of each URL that not all of them have in that place."""
    words = [
        [word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", url)] for url in urls
    ]
    if len({len(row) for row in words}) == 1:
        varying = [n for n, column in enumerate(zip(*words, strict=True)) if len(set(column)) > 1]
        return [tuple(row[n] for n in varying) for row in words]
    shared_start = len(os.path.commonprefix(words))  # noqa: RUF071
    shared_end = len(os.path.commonprefix([row[::-1] for row in words]))  # noqa: RUF071
    return [tuple(row[shared_start : len(row) - shared_end]) for row in words]


def _agree(first: _Tag, second: _Tag) -> bool:
    """Return whether two tags are equal, or one only adds to the other, as a seed may."""
    if len(first) == len(second):
        return first == second
    return set(first) <= set(second) or set(second) <= set(first)


def _short_name(urls: Sequence[str], position: int) -> str:
    """Return the path of one of `urls` from the folder that they share."""
    shared_folder = posixpath.dirname(os.path.commonprefix(urls))  # noqa: RUF071
    return urls[position].removeprefix(shared_folder).lstrip("/")
