"""The public functions as users get them: in a notebook, the tree of a store shows a summary."""

import contextlib
from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec

import xarray as xr

from xmodal.pipeline import run as stages
from xmodal.stages.basis import make_basis
from xmodal.stages.bispectra import load_templates
from xmodal.stages.calibrate import calibrate
from xmodal.stages.compare import compare
from xmodal.stages.estimate import estimate
from xmodal.stages.forecast import forecast
from xmodal.stages.likelihood import likelihood
from xmodal.stages.maps import load_maps
from xmodal.stages.measure import measure
from xmodal.stages.project import project
from xmodal.stages.reconstruct import gaussianity, reconstruct, reconstruction_error, significance
from xmodal.stages.simulate import simulate
from xmodal.stages.spectra import load_spectra
from xmodal.view.summary import summary

# Without it, a strict type checker takes no imported name to be public.
__all__ = [
    "calibrate",
    "compare",
    "estimate",
    "forecast",
    "gaussianity",
    "likelihood",
    "load_maps",
    "load_spectra",
    "load_templates",
    "make_basis",
    "measure",
    "open_store",
    "project",
    "reconstruct",
    "reconstruction_error",
    "run",
    "significance",
    "simulate",
    "summary",
]

Arguments = ParamSpec("Arguments")


def _showing_summary(
    function: Callable[Arguments, xr.DataTree],
) -> Callable[Arguments, xr.DataTree]:
    """Only the tree that is returned changes: its type does not, nor any tree derived from it."""

    @wraps(function)
    def shown(*arguments: Arguments.args, **options: Arguments.kwargs) -> xr.DataTree:
        tree = function(*arguments, **options)
        with contextlib.suppress(TypeError):  # should xarray ever give its trees no __dict__
            vars(tree)["_repr_html_"] = partial(_tree_html, tree)
        return tree

    shown.__module__ = __name__  # where pickle is to look for it
    return shown


def _tree_html(tree: xr.DataTree) -> str:
    usual = xr.DataTree._repr_html_(tree)
    try:
        own = summary(tree)._repr_html_()
    except (KeyError, ValueError):  # the user has changed the tree
        return usual
    return f"{own}<details><summary>The store, as an xarray.DataTree</summary>{usual}</details>"


run, open_store = _showing_summary(stages.run), _showing_summary(stages.open_store)
