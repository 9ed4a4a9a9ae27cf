"""Modal estimation of bispectra and fNL for correlated fields on the sphere.

`run` does a whole analysis. It calls these stages, which are functions between xarray objects:

    load_spectra, load_templates → make_basis → project → calibrate ─┐
    load_maps or simulate ─────────────────────→ measure ─────────────┴→ estimate

β also goes to `reconstruct` and `gaussianity`. `summary` tabulates a store and `plot` draws it.
Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xmodal.errors import InputError

if TYPE_CHECKING:
    from xmodal.stages.basis import make_basis
    from xmodal.stages.bispectra import load_templates
    from xmodal.stages.calibrate import calibrate
    from xmodal.stages.estimate import estimate
    from xmodal.stages.maps import load_maps
    from xmodal.stages.measure import measure
    from xmodal.stages.project import project
    from xmodal.stages.reconstruct import gaussianity, reconstruct
    from xmodal.stages.simulate import simulate
    from xmodal.stages.spectra import load_spectra
    from xmodal.view import plot
    from xmodal.view.notebook import open_store, run
    from xmodal.view.summary import summary

__all__ = [
    "InputError",
    "calibrate",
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
    "stages.basis": ["make_basis"],
    "stages.bispectra": ["load_templates"],
    "stages.calibrate": ["calibrate"],
    "stages.estimate": ["estimate"],
    "stages.maps": ["load_maps"],
    "stages.measure": ["measure"],
    "stages.project": ["project"],
    "stages.reconstruct": ["gaussianity", "reconstruct"],
    "stages.simulate": ["simulate"],
    "stages.spectra": ["load_spectra"],
    "view.notebook": ["open_store", "run"],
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
