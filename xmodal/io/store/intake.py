"""An Intake catalog of the user's stores."""

import posixpath
import re
from collections.abc import Sequence
from pathlib import Path

from xmodal.errors import InputError
from xmodal.io.store.hierarchy import Store, require_replaceable, store_name
from xmodal.storage.files import write_bytes
from xmodal.storage.urls import redact, resolve

_MARK = "# Written by xmodal catalog intake"


def write_intake(stores: Sequence[str], output: str) -> list[str]:
    """Write a catalog with a lazy dataset `STORE_GROUP` for each group, and return those names.

    It holds no credentials: whoever opens it supplies their own, through the environment.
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
    opened = {_public_url(store.folder.url): store for store in map(Store, stores)}
    catalog = intake.entry.Catalog()
    for url, store in opened.items():
        for node in store.open().descendants:
            if node.data_vars:
                group = node.path.lstrip("/")
                name = re.sub(r"\W", "_", f"{_prefix(url, list(opened))}_{group}")
                if name in catalog.entries:
                    raise InputError(f"two stores would both give the entry '{name}'; rename one")
                data = intake.datatypes.Zarr(url, root=group)
                catalog[name] = intake.readers.XArrayDatasetReader(data, chunks={})
                catalog.aliases[name] = name  # a catalog lists only its aliases
    write_bytes(target, f"{_MARK}\n{yaml.safe_dump(catalog.to_dict())}".encode())
    return list(catalog.entries)


def _public_url(url: str) -> str:
    public = redact(url)
    if special := re.search(r"[*{}]", public):  # what hides a secret is made of these too
        raise InputError(
            f"{public}: Intake would take the {special[0]} in this name as a pattern; move it"
        )
    return public


def _prefix(url: str, urls: list[str]) -> str:
    """A store's name, with the folders that tell it from others of that name."""
    namesakes = [
        own.replace("://", "/").lstrip("/") for own in urls if store_name(own) == store_name(url)
    ]
    if len(namesakes) == 1:
        return store_name(url)
    own = url.replace("://", "/").lstrip("/")
    return own.removeprefix(posixpath.commonpath(namesakes)).lstrip("/").removesuffix(".zarr")
