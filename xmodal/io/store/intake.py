"""`xmodal catalog intake`: an Intake catalog of the user's stores."""

import posixpath
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from xmodal.errors import InputError
from xmodal.io.store.derived_files import require_replaceable, store_name
from xmodal.io.store.hierarchy import Store
from xmodal.storage.files import write_bytes
from xmodal.storage.urls import redact, resolve

_MARK = "# Written by xmodal catalog intake"


def write_intake(stores: Sequence[str], output: str) -> list[str]:
    """Write a catalog with a lazy dataset `STORE_GROUP` for each group, and return those names.

    It contains no credentials: whoever opens it supplies their own, through the environment.
    """
    try:
        import intake
        import yaml
    except ImportError:
        raise InputError("this needs the package intake: install xmodal's extra 'intake'") from None
    target = resolve(output, Path.cwd())
    if not target.endswith((".yaml", ".yml")):
        raise InputError(f"{output}: Intake opens a catalog only if its name ends in .yaml or .yml")
    require_replaceable(target, _MARK, "catalog")

    stores_by_url = {_public_url(store.folder.url): store for store in map(Store, stores)}
    catalog = intake.entry.Catalog()
    for url, store in stores_by_url.items():
        prefix = _distinct_name(url, stores_by_url)
        for group in _groups_with_data(store):
            name = re.sub(r"\W", "_", f"{prefix}_{group}")
            if name in catalog.entries:
                raise InputError(f"two stores would both give the entry '{name}'; rename one")
            source = intake.datatypes.Zarr(url, root=group)
            catalog[name] = intake.readers.XArrayDatasetReader(source, chunks={})
            catalog.aliases[name] = name  # a catalog lists only its aliases
    write_bytes(target, f"{_MARK}\n{yaml.safe_dump(catalog.to_dict())}".encode())
    return list(catalog.entries)


def _groups_with_data(store: Store) -> list[str]:
    return [node.path.lstrip("/") for node in store.open().descendants if node.data_vars]


def _public_url(url: str) -> str:
    """Return `url` without its credentials. Refuse one that Intake would read as a pattern."""
    public = redact(url)
    special = re.search(r"[*{}]", public)  # this also finds the asterisks that replace a secret
    if special:
        raise InputError(
            f"{public}: Intake would take the {special[0]} in this name as a pattern; move it"
        )
    return public


def _distinct_name(url: str, all_urls: Collection[str]) -> str:
    """Return a store's name, with the folders that tell it from any other stores of that name."""
    name = store_name(url)
    namesakes = [_as_relative_path(other) for other in all_urls if store_name(other) == name]
    if len(namesakes) == 1:
        return name
    distinct_part = _as_relative_path(url).removeprefix(posixpath.commonpath(namesakes))
    return distinct_part.lstrip("/").removesuffix(".zarr")


def _as_relative_path(url: str) -> str:
    return url.replace("://", "/").lstrip("/")
