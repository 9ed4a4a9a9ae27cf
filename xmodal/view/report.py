"""One self-contained HTML page on a store."""

import base64
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib import style
from matplotlib.figure import Figure

from xmodal.errors import InputError
from xmodal.io.store.hierarchy import require_replaceable, store_name
from xmodal.storage.files import write_bytes
from xmodal.storage.urls import redact, resolve
from xmodal.view import plot
from xmodal.view.formats import as_html, printable
from xmodal.view.tables import scans_of, tables_of

_MARK = '<meta name="generator" content="xmodal report">'
_MOST_MAPS, _MOST_TEMPLATES, _MOST_IN_CONTOURS, _MOST_ROWS = 2, 6, 3, 2000
_MOST_MODES = 6000  # beyond this, factorising τ takes minutes and gigabytes
_SIZE, _DPI = (5.2, 3.9), 170

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 78rem; margin: 2rem auto; padding: 0 1.2rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin: 0 }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d0d7de }
h3 { font-size: 1rem; margin-top: 1.6rem }
.table { overflow-x: auto; margin: 1.2rem 0; overflow-wrap: normal }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; min-width: min(26rem, 100%) }
th, td { padding: .2rem 1.6rem .2rem 0; border-bottom: 1px solid #eaeef2; vertical-align: top }
th { font-weight: 600; color: #57606a; text-align: left }
.settings th { white-space: nowrap }
summary { cursor: pointer; color: #0550ae }
.warnings { background: #fff8c5; border-left: 4px solid #bf8700; padding: .6rem 2rem }
.figures { display: grid; gap: 1.2rem;
  grid-template-columns: repeat(auto-fill, minmax(min(23rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
img { width: 100% }
figcaption, .quiet { color: #57606a; font-size: .88rem }
"""
_GUIDE = (
    "Quote sigma, the error of a template fitted by itself on this sky. The scatter is the "
    "standard deviation of its fNL over the simulations; where that contradicts sigma, the number "
    "is marked, and the scatter is the error to quote. The correlation is that of the expansion "
    "with the exact template."
)

Picture = tuple[str, Callable[..., Any]]


def report_url(store: str, output: str | None = None) -> str:
    """Where a store's report goes: `output`, or beside a local store, or else in this folder."""
    url = resolve(store, Path.cwd())
    folder = Path.cwd() if "://" in url else Path(url).parent
    target = resolve(output, Path.cwd()) if output else str(folder / f"{store_name(url)}.html")
    require_replaceable(target, _MARK, "report")
    return target


def write_report(tree: xr.DataTree, store: str, url: str) -> None:
    """Write the page on `tree`, which was read from `store`."""
    write_bytes(url, report(tree, store_name(resolve(store, Path.cwd()))).encode())


def report(tree: xr.DataTree, title: str) -> str:
    """The tables, plots, assumptions and warnings of a store, with no script and no link."""
    attrs = tree.attrs
    fields = attrs["analysis"]["fields"].items()
    ranges = "; ".join(f"{name}: ℓ = {own['lmin']}–{own['lmax']}" for name, own in fields)
    kind = "Analysis" if "data" in tree.children else "Forecast"
    body = [_tag("h1", title), _tag("p", f"{kind} by xmodal. {ranges}.", "quiet")]
    if attrs.get("warnings"):
        body += [_tag("h2", "Warnings"), _list(attrs["warnings"], "warnings")]
    body += [_tag("h2", "Results"), *_results(tree), _tag("h2", "Plots"), *_plots(tree)]
    body += [_tag("h2", "Assumptions"), _list(attrs.get("notes", ()), "notes")]
    body += [_settings(attrs["analysis"]), _tag("h2", "Versions")]
    body.append(_tag("p", ", ".join(f"{k} {v}" for k, v in attrs["versions"].items()), "quiet"))
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    head = [
        '<meta charset="utf-8">',
        _MARK,
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", f"{title}: xmodal report"),
        f"<style>{_CSS}</style>",
    ]
    lines = ['<!doctype html>\n<html lang="en"><head>', *head, "</head><body>", *body]
    return "\n".join([*lines, "</body></html>\n"])


def _text(text: Any) -> str:
    return escape(printable(redact(str(text))))


def _tag(name: str, text: Any, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' * bool(kind)}>{_text(text)}</{name}>"


def _list(items: Iterable[str], kind: str) -> str:
    return f"<ul class={kind}>{''.join(_tag('li', item) for item in items)}</ul>" if items else ""


def _results(tree: xr.DataTree) -> Iterator[str]:
    tables = tables_of(tree)
    if not tables:
        yield _tag("p", "The store holds a basis, but no templates and no data.")
    for table in sorted(tables, key=lambda own: (own.detailed, own.name != "amplitudes")):
        html = f"<div class=table>{as_html(table.head(_MOST_ROWS))}</div>"
        yield f"<details>{_tag('summary', table.title)}{html}</details>" if table.detailed else html
    if any("sigma" in table.values for table in tables):
        yield _tag("p", _GUIDE, "quiet")


def _settings(analysis: Mapping[str, Any]) -> str:
    def inline(value: Any) -> str:
        if isinstance(value, Mapping):
            pairs = (
                (k, f"{{{inline(v)}}}" if isinstance(v, Mapping) else inline(v))
                for k, v in value.items()
            )
            return ", ".join(f"{key} = {text}" for key, text in pairs)
        if isinstance(value, list):
            return f"[{', '.join(map(inline, value))}]"
        return str(value).lower() if isinstance(value, bool) else str(value)

    rows = [
        f"<tr>{_tag('th', f'{name}.{key}')}{_tag('td', inline(value))}</tr>"
        for name, table in analysis.items()
        for key, value in table.items()
    ]
    return f"<div class=table><table class=settings>{''.join(rows)}</table></div>"


def _plots(tree: xr.DataTree) -> Iterator[str]:
    results = tree["results"].to_dataset()
    labels = {dim: list(map(str, own.values)) for dim, own in results.indexes.items()}
    maps, templates = labels.get("map", []), labels.get("template", [])
    small = int((~tree["basis"]["padding"]).sum()) <= _MOST_MODES
    for index in range(min(len(maps), _MOST_MAPS) or 1):
        yield _tag("h3", maps[index]) if maps else ""
        pictures = [*_of_amplitudes(tree, templates[:_MOST_TEMPLATES]), *_of_sky(tree, small)]
        yield _figures(tree, [(text, partial(draw, map=index)) for text, draw in pictures])
    if templates and small and tree.attrs["analysis"]["basis"]["projection"] == "joint":
        yield _tag("h3", "The basis")
        yield _figures(tree, [("What the first functions of the basis miss.", plot.convergence)])
    left_out = {
        f"maps after the first {_MOST_MAPS}": len(maps) > _MOST_MAPS,
        f"templates after the first {_MOST_TEMPLATES}": len(templates) > _MOST_TEMPLATES,
        "convergence and reconstruction, which are slow for so large a basis": not small,
    }
    if missing := [text for text, applies in left_out.items() if applies]:
        yield _tag("p", f"Not plotted here: {'; '.join(missing)}. Use xmodal.plot.", "quiet")


def _of_amplitudes(tree: xr.DataTree, templates: list[str]) -> Iterator[Picture]:
    kinds: list[tuple[str, Any, bool]] = [
        ("fNL in the simulations", plot.distribution, "simulations" in tree.children),
        ("With each cut", plot.cuts, "cuts" in tree.children),
        ("Triplet by triplet", plot.triplets, tree["basis"].sizes["triplet"] > 1),
        ("Whitened mode amplitudes", plot.modes, True),
    ]
    for (text, draw, applies), label in itertools.product(kinds, templates):
        if applies:
            yield f"{text}: {label}.", partial(draw, template=label)
    for pair in itertools.combinations(templates[:_MOST_IN_CONTOURS], 2):
        text = f"All templates fitted together: {' and '.join(pair)}."
        yield text, partial(plot.contours, templates=pair)
    for label in scans_of(tree):
        yield f"The scan of {label}.", partial(plot.scan, template=label)
    if "data" in tree.children and not templates:
        yield "Whitened mode amplitudes.", plot.modes


def _of_sky(tree: xr.DataTree, small: bool) -> Iterator[Picture]:
    yield "Power spectra, beam deconvolved.", plot.power
    if "data" in tree.children and small:
        yield "The reconstructed bispectrum, smoothed, over its error.", plot.significance
        text = "The reconstructed bispectrum, noise included, as signal to noise of one triangle"
        yield f"{text}: a slice.", plot.bispectrum_slice
        yield f"{text}: the whole domain.", plot.bispectrum_3d


def _figures(tree: xr.DataTree, pictures: list[Picture]) -> str:
    return f"<div class=figures>{''.join(_figure(tree, *own) for own in pictures)}</div>"


def _figure(tree: xr.DataTree, caption: str, draw: Callable[..., Any]) -> str:
    file, solid = io.BytesIO(), getattr(draw, "func", draw) is plot.bispectrum_3d
    with style.context("default"), warnings.catch_warnings():
        # A label that the font cannot draw is still whole in the caption.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(_SIZE, layout="constrained")
        try:
            draw(tree, ax=figure.add_subplot(projection="3d" if solid else None))
        except InputError as error:
            return _tag("p", f"{caption} Not drawn: {error}.", "quiet")
        figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    image = f'<img src="{source}" alt="{_text(caption)}">'
    return f"<figure>{image}{_tag('figcaption', caption)}</figure>"
