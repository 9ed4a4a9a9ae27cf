"""The report on a store: one self-contained HTML page of tables, plots and assumptions."""

import base64
import html
import io
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xmodal.core.types import PARITIES
from xmodal.errors import InputError, ResultWarning
from xmodal.io.store.binned_variables import of_parity
from xmodal.io.store.derived_files import require_replaceable, store_name
from xmodal.storage.files import write_bytes
from xmodal.storage.urls import redact, resolve
from xmodal.view import plot
from xmodal.view.escaping import escape_controls
from xmodal.view.formats import as_html
from xmodal.view.plot.diagnostics import modes_with_templates
from xmodal.view.summary import NO_TABLES_MESSAGE
from xmodal.view.tables import scans_by_label, tables_of

# An existing file is replaced only if it has this tag, which shows it to be an earlier report.
_GENERATOR_TAG = '<meta name="generator" content="xmodal report">'
_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_MOST_ROWS = 2000  # of one table
_MOST_REPEATS = 3  # of one item in a setting's list
_MOST_MAPS = 2  # that are plotted
_MOST_TEMPLATES = 6  # that are plotted
_MOST_BINNED_TRIPLETS = 10  # that are plotted; three fields have so many
_MOST_TEMPLATES_IN_CONTOURS = 3  # each pair of them gets a plot
_MOST_MODES = 6000  # beyond this, factorising the mode covariance τ takes minutes and gigabytes

_FIGURE_INCHES = (5.2, 3.9)
_FIGURE_DPI = 170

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
_READING_GUIDE = (
    "Quote the error, which is that of a template fitted by itself on this sky. Sigma is what it "
    "would be for a Gaussian sky and unlimited simulations, and the scatter is the standard "
    "deviation of the amplitude over the simulations. The correlation is that of the expansion "
    "with the exact template."
)
_GUIDE_TO_CONTAMINANTS = (
    "A raw amplitude has no contaminant removed, and sigma is its Gaussian error. The other "
    "amplitude is the raw one less the biases. In the error budget, a contaminant's share comes "
    "from the error of its stated amplitude, or from fitting that amplitude."
)
_GUIDE_TO_TRIPLETS = (
    "By triplet, “all free” fits an amplitude for every triplet at once, and “alone” fits one "
    "triplet as if the others had no signal. If they do have signal and the fields are correlated, "
    "a value alone is shifted by that signal, so it need not equal the template's amplitude."
)
_POINTER_TO_WARNING = "See the warning among the plots."


class _Picture(NamedTuple):
    """One plot of the report, before it is drawn.

    Attributes
    ----------
    draw
        A function of `xmodal.plot` with its choices bound. It still takes the store and `ax`.
    projection
        The matplotlib projection of the axes that `draw` needs: "3d", or None for flat ones.
    """

    caption: str
    draw: Callable[..., Axes]
    projection: str | None = None


class _RenderedFigure(NamedTuple):
    """The `html` of one plot of the report, and the text of each `ResultWarning` that it gave."""

    html: str
    caveats: Sequence[str] = ()


def report_url(store: str, output: str | None = None) -> str:
    """Return the path or URL to write the report on `store` to.

    It is `output` if that is given. Otherwise the report takes the store's name, and goes beside a
    local store, or in the working directory for a remote one. An `InputError` is raised if a file
    is there that is not an earlier report.
    """
    store_url = resolve(store, Path.cwd())
    if output:
        target = resolve(output, Path.cwd())
    else:
        is_remote = "://" in store_url
        folder = Path.cwd() if is_remote else Path(store_url).parent
        target = str(folder / f"{store_name(store_url)}.html")
    require_replaceable(target, _GENERATOR_TAG, "report")
    return target


def write_report(tree: xr.DataTree, store: str, url: str) -> None:
    """Write the report on `tree` to `url`, titled with the name of the `store` it was read from."""
    title = store_name(resolve(store, Path.cwd()))
    write_bytes(url, render_report(tree, title).encode())


def render_report(tree: xr.DataTree, title: str) -> str:
    """Return an HTML page of a store's results and assumptions, with no script and no link."""
    lines = [
        "<!doctype html>",
        '<html lang="en"><head>',
        '<meta charset="utf-8">',
        _GENERATOR_TAG,
        f'<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _element("title", f"{title}: xmodal report"),
        f"<style>{_CSS}</style>",
        "</head><body>",
        *_page_body(tree, title),
        "</body></html>",
    ]
    return "\n".join(lines) + "\n"


def _page_body(tree: xr.DataTree, title: str) -> Iterator[str]:
    """Yield the HTML of the report's heading and of each of its sections, in order."""
    attrs = tree.attrs
    kind = "Analysis" if "data" in tree.children else "Forecast"
    ell_ranges = "; ".join(
        f"{field}: ℓ = {limits['lmin']}–{limits['lmax']}"
        for field, limits in attrs["analysis"]["fields"].items()
    )
    yield _element("h1", title)
    yield _small_print(f"{kind} by xmodal. {ell_ranges}.")

    if attrs.get("warnings"):
        yield _element("h2", "Warnings")
        yield _bullet_list(attrs["warnings"], css_class="warnings")

    yield _element("h2", "Results")
    yield from _results_section(tree)

    yield _element("h2", "Plots")
    yield from _plots_section(tree)

    yield _element("h2", "Assumptions")
    yield _bullet_list(attrs.get("notes", ()), css_class="notes")
    yield _settings_table(attrs["analysis"])

    yield _element("h2", "Versions")
    versions = [f"{package} {version}" for package, version in attrs["versions"].items()]
    yield _small_print(", ".join(versions))


def _escape(text: str) -> str:
    """Return `text` as HTML, with control characters spelt out and secrets in URLs removed."""
    return html.escape(escape_controls(redact(str(text))))


def _element(tag: str, text: str, *, css_class: str = "") -> str:
    """Return the HTML element `tag` that contains `text`, escaped."""
    attribute = f" class={css_class}" if css_class else ""
    return f"<{tag}{attribute}>{_escape(text)}</{tag}>"


def _small_print(text: str) -> str:
    """Return `text` as an HTML paragraph in small grey type."""
    return _element("p", text, css_class="quiet")


def _bullet_list(items: Sequence[str], *, css_class: str) -> str:
    """Return the texts `items` as an HTML list, or an empty string if there are none."""
    if not items:
        return ""
    bullets = "".join(_element("li", item) for item in items)
    return f"<ul class={css_class}>{bullets}</ul>"


def _results_section(tree: xr.DataTree) -> Iterator[str]:
    """Yield the HTML of a store's tables: the amplitudes first, the detailed ones last, folded."""
    tables = tables_of(tree)
    if not tables:
        yield _element("p", NO_TABLES_MESSAGE)
    for table in sorted(tables, key=lambda table: (table.is_detailed, table.name != "amplitudes")):
        block = f"<div class=table>{as_html(table.head(_MOST_ROWS))}</div>"
        if table.is_detailed:
            block = f"<details>{_element('summary', table.title)}{block}</details>"
        yield block
    if any("sigma" in table.values for table in tables):
        yield _small_print(_READING_GUIDE)
    if any(table.name == "biases" for table in tables):
        yield _small_print(_GUIDE_TO_CONTAMINANTS)
    if any(table.name == "triplets" for table in tables):
        yield _small_print(_GUIDE_TO_TRIPLETS)


def _settings_table(analysis: Mapping[str, Mapping[str, Any]]) -> str:
    """Return an HTML table of every key of `analysis` and its value."""
    rows = []
    for table_name, table in analysis.items():
        for key, value in table.items():
            name_cell = _element("th", f"{table_name}.{key}")
            value_cell = _element("td", _format_setting(value))
            rows.append(f"<tr>{name_cell}{value_cell}</tr>")
    return f"<div class=table><table class=settings>{''.join(rows)}</table></div>"


def _format_setting(value: object) -> str:
    """Return the value of an analysis key on one line, like TOML without quotes or outer braces."""
    if isinstance(value, Mapping):
        entries = []
        for key, inner in value.items():
            text = _format_setting(inner)
            if isinstance(inner, Mapping):
                text = "{" + text + "}"
            entries.append(f"{key} = {text}")
        return ", ".join(entries)
    if isinstance(value, list):
        items = [_format_setting(item) for item in value]
        if len(items) > _MOST_REPEATS and len(set(items)) == 1:  # as for skies in memory
            return f"{len(items)} × [{items[0]}]"
        return "[" + ", ".join(items) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)


def _plots_section(tree: xr.DataTree) -> Iterator[str]:
    """Yield the HTML of the plots of the first maps and of the basis, and say what is left out."""
    results = tree["results"].to_dataset()
    maps = [str(label) for label in results.indexes.get("map", ())]
    templates = [str(label) for label in results.indexes.get("template", ())]
    mode_count = int((~tree["basis"]["padding"]).sum())
    is_basis_small = mode_count <= _MOST_MODES
    binned_triplets = _binned_triplets(tree)
    shown_caveats: set[str] = set()

    headings = [_element("h3", name) for name in maps[:_MOST_MAPS]]
    # A forecast has no maps, and gets one set of plots without a heading.
    for map_index, heading in enumerate(headings or [""]):
        pictures = [
            *_amplitude_pictures(tree, templates[:_MOST_TEMPLATES], map_index),
            *_binned_pictures(tree, binned_triplets[:_MOST_BINNED_TRIPLETS], map_index),
            _Picture("Power spectra, beam deconvolved.", partial(plot.power, map=map_index)),
        ]
        if "data" in tree.children and is_basis_small:
            pictures += _reconstruction_pictures(map_index)
        yield heading
        yield from _figure_grid(tree, pictures, shown_caveats)

    if templates and is_basis_small and tree.attrs["analysis"]["basis"]["projection"] == "joint":
        convergence = _Picture("What the first functions of the basis miss.", plot.convergence)
        yield _element("h3", "The basis")
        yield from _figure_grid(tree, [convergence], shown_caveats)

    left_out = []
    if len(maps) > _MOST_MAPS:
        left_out.append(f"maps after the first {_MOST_MAPS}")
    if len(templates) > _MOST_TEMPLATES:
        left_out.append(f"templates after the first {_MOST_TEMPLATES}")
    if len(binned_triplets) > _MOST_BINNED_TRIPLETS:
        left_out.append(f"the bins of triplets after the first {_MOST_BINNED_TRIPLETS}")
    if not is_basis_small:
        left_out.append("convergence and reconstruction, which are slow for so large a basis")
    if left_out:
        yield _small_print(f"Not plotted here: {'; '.join(left_out)}. Use xmodal.plot.")


def _amplitude_pictures(
    tree: xr.DataTree, templates: Sequence[str], map_index: int
) -> Iterator[_Picture]:
    """Yield the plots of one map's amplitudes: of `templates`, of their pairs, and of all scans."""
    per_template = []
    if "simulations" in tree.children:
        per_template.append(_Picture("The amplitude in the simulations", plot.distribution))
    if "cuts" in tree.children:
        per_template.append(_Picture("With each cut", plot.cuts))
    for picture, label in itertools.product(per_template, templates):
        draw = partial(picture.draw, template=label, map=map_index)
        yield _Picture(f"{picture.caption}: {label}.", draw)
    for label in templates:
        triplet_errors = tree["results"].dataset["error_alone"].sel(template=label)
        if triplet_errors.count() > 1:  # one triplet would only repeat the amplitude
            draw = partial(plot.triplets, template=label, map=map_index)
            yield _Picture(f"Triplet by triplet: {label}.", draw)

    for pair in itertools.combinations(templates[:_MOST_TEMPLATES_IN_CONTOURS], 2):
        caption = f"All templates fitted together: {' and '.join(pair)}."
        yield _Picture(caption, partial(plot.contours, templates=pair, map=map_index))
    for label in scans_by_label(tree):
        yield _Picture(f"The scan of {label}.", partial(plot.scan, template=label, map=map_index))
    if "data" in tree.children or templates:
        draw_modes = partial(modes_with_templates, labels=templates, map=map_index)
        yield _Picture("Whitened mode amplitudes.", draw_modes)


def _binned_triplets(tree: xr.DataTree) -> list[str]:
    """Return the labels of the triplets of a store's binned bispectrum; none if it has no bins."""
    if "binned" not in tree.children:
        return []
    return [str(label) for label in tree["binned"].dataset["triplet"].values]


def _binned_pictures(
    tree: xr.DataTree, triplets: Sequence[str], map_index: int
) -> Iterator[_Picture]:
    """Yield a plot of one map's binned bispectrum for each of `triplets` and parity measured."""
    for parity, triplet in itertools.product(PARITIES, triplets):
        triangle_count = tree["binned"].dataset.get(of_parity("count", parity))
        if triangle_count is None or not (triangle_count.sel(triplet=triplet) > 0).any():
            continue
        draw = partial(plot.binned, triplet=triplet, parity=parity, map=map_index)
        yield _Picture(f"The binned bispectrum: {triplet}, {parity} parity.", draw)


def _reconstruction_pictures(map_index: int) -> list[_Picture]:
    """Return the three plots of the bispectrum that is reconstructed from one map."""
    smoothed = "The reconstructed bispectrum, smoothed, over its error."
    unsmoothed = "The reconstructed bispectrum, noise included, as signal to noise of one triangle"
    return [
        _Picture(smoothed, partial(plot.significance, map=map_index)),
        _Picture(f"{unsmoothed}: a slice.", partial(plot.bispectrum_slice, map=map_index)),
        _Picture(
            f"{unsmoothed}: the whole domain.",
            partial(plot.bispectrum_3d, map=map_index),
            projection="3d",
        ),
    ]


def _figure_grid(
    tree: xr.DataTree, pictures: Sequence[_Picture], shown_caveats: set[str]
) -> Iterator[str]:
    """Draw `pictures` of the store `tree`, and yield an HTML grid of them and then their warnings.

    A warning is left out if it is among the `shown_caveats`, which gain the others.
    """
    figures = [_render_figure(tree, picture) for picture in pictures]
    cells = "".join(figure.html for figure in figures)
    yield f"<div class=figures>{cells}</div>"

    caveats = dict.fromkeys(caveat for figure in figures for caveat in figure.caveats)
    new_caveats = [caveat for caveat in caveats if caveat not in shown_caveats]
    shown_caveats.update(new_caveats)
    yield _bullet_list(new_caveats, css_class="warnings")


def _render_figure(tree: xr.DataTree, picture: _Picture) -> _RenderedFigure:
    """Draw one `picture` of the store `tree`, and return it as a `<figure>` with an embedded PNG.

    If the plot refuses the store, the HTML is a paragraph that gives its reason. A `ResultWarning`
    is returned and not issued.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResultWarning)
            png = _draw_png(tree, picture)
    except InputError as error:
        return _RenderedFigure(_small_print(f"{picture.caption} Not drawn: {error}."))

    caveats = []
    for warning in caught:
        if issubclass(warning.category, ResultWarning):
            caveats.append(str(warning.message))
        else:
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )

    caption = f"{picture.caption} {_POINTER_TO_WARNING}" if caveats else picture.caption
    encoded = base64.b64encode(png).decode()
    image = f'<img src="data:image/png;base64,{encoded}" alt="{_escape(picture.caption)}">'
    return _RenderedFigure(f"<figure>{image}{_element('figcaption', caption)}</figure>", caveats)


def _draw_png(tree: xr.DataTree, picture: _Picture) -> bytes:
    """Return one `picture` of the store `tree` as a PNG, drawn in matplotlib's default style."""
    png = io.BytesIO()
    with style.context("default"), warnings.catch_warnings():
        # A label that the font cannot draw is still complete in the caption.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(_FIGURE_INCHES, layout="constrained")
        picture.draw(tree, ax=figure.add_subplot(projection=picture.projection))
        figure.savefig(png, format="png", dpi=_FIGURE_DPI, metadata={"Software": None})
    return png.getvalue()
