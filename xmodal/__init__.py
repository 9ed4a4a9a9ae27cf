"""Modal estimation of bispectra and fNL for correlated fields on the sphere.

`run` does a whole analysis. Its stages are also functions between xarray objects:

    load_spectra, load_templates → make_basis → project ─┐
    load_maps or simulate ─────────────────────→ measure ─┴→ estimate, reconstruct, gaussianity

`summary` tabulates a store and `plot` draws it. Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xmodal.errors import InputError

if TYPE_CHECKING:
    from xmodal.modal.estimators import estimate
    from xmodal.modal.reconstruction import gaussianity, reconstruct
    from xmodal.modal.stages import make_basis, measure, project, simulate
    from xmodal.pipeline.loading import load_maps, load_spectra, load_templates
    from xmodal.pipeline.run import open_store, run
    from xmodal.view import plot
    from xmodal.view.summary import summary

__all__ = [
    "InputError",
    "estimate",
    "gaussianity",
    "load_maps",
    "load_spectra",
    "load_templates",
    "make_basis",
    "measure",
    "open_store",
    "plot",
    "project",
    "reconstruct",
    "run",
    "simulate",
    "summary",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "modal.estimators": ["estimate"],
    "modal.reconstruction": ["gaussianity", "reconstruct"],
    "modal.stages": ["make_basis", "measure", "project", "simulate"],
    "pipeline.loading": ["load_maps", "load_spectra", "load_templates"],
    "pipeline.run": ["open_store", "run"],
    "view.summary": ["summary"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name == "plot":
        return import_module("xmodal.view.plot")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"xmodal.{home}"), name)
    raise AttributeError(f"module 'xmodal' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
