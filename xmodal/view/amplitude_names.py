"""What each template's amplitude is called. A store has all of them in the variable `fnl`."""

import xarray as xr

from xmodal.theory.registry import FNL, PLAIN_AMPLITUDE, TEMPLATES, AmplitudeName


def amplitude_name(tree: xr.DataTree, label: str) -> AmplitudeName:
    """Return the symbol and the unit of the amplitude of the template or scan `label` in a store.

    A built-in template declares its own. A user's primordial shape has an fNL, and any other
    function or table has a plain factor A. The results of the stages have no analysis, so there
    the label is taken to name the shape.
    """
    entry = tree.attrs.get("analysis", {}).get("templates", {}).get(label, {})
    if "file" in entry:
        return PLAIN_AMPLITUDE
    if "function" in entry:
        is_primordial = entry.get("form", "primordial") == "primordial"
        return FNL if is_primordial else PLAIN_AMPLITUDE
    declared = TEMPLATES.get(entry.get("shape", label))
    return declared.amplitude if declared else PLAIN_AMPLITUDE
