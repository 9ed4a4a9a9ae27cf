"""One function for each command. Each imports what it needs, so that `--help` answers at once."""

import shutil
import sys
import warnings
from argparse import Namespace
from functools import partial
from typing import Any

from xmodal.cli.completion import SCRIPTS
from xmodal.cli.output import Outcome, as_json, show
from xmodal.errors import ResultWarning

_LOG_WIDTH = 1000  # in a log, each row keeps to one line


def init(arguments: Namespace) -> Outcome:
    """Write a first analysis of a map, with its unit, beam, noise and lmax guessed."""
    from threadpoolctl import threadpool_limits

    from xmodal.starter.text import inline
    from xmodal.starter.write import write_starter
    from xmodal.storage.urls import redact

    with threadpool_limits(1, user_api="blas"):  # its matrices are tiny
        found = write_starter(arguments.map, arguments.mask, arguments.output)
    guessed = {f"{own.table}.{own.key}": own for own in found.lines if own.is_guess}
    text = [f"Wrote {' and '.join(map(str, found.files))}. Check these guesses in it:"]
    for key, own in guessed.items():
        text.append(f"  {own.comment if own.value is None else f'{key} = {inline(own.value)}'}")
    document = {
        "files": list(map(str, found.files)),
        "guesses": {key: own.value for key, own in guessed.items()},
        "warnings": found.warnings,
    }
    return Outcome(
        redact("\n".join([*text, *map("warning: {}".format, found.warnings)])), document.copy
    )


def plan(arguments: Namespace) -> Outcome:
    """Estimate the time, the memory and the disk that an analysis takes, before any work."""
    from dataclasses import asdict

    from xmodal.cli.plan_text import plan_text
    from xmodal.planning.plan import make_plan

    found = make_plan(arguments.analysis, arguments.workers)
    return Outcome(plan_text(found), partial(asdict, found))


def run(arguments: Namespace) -> Outcome:
    """Do an analysis, or what is left of it, and print its results."""
    from xmodal.cli.documents import results_document
    from xmodal.pipeline.run import run
    from xmodal.view.summary import print_results

    options = _options(arguments, "overwrite", "scheduler", "workers")
    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # they are printed
        tree = run(arguments.analysis, arguments.store, **options)
    return Outcome(partial(print_results, tree), partial(results_document, tree, arguments.store))


def status(arguments: Namespace) -> Outcome:
    """Show what a store has finished."""
    from xmodal.pipeline.status import status

    lines = status(arguments.store)
    width = max(map(len, lines))
    return Outcome("\n".join(f"{key:{width}}  {text}" for key, text in lines.items()), lines.copy)


def report(arguments: Namespace) -> Outcome:
    """Write a store's tables, plots, assumptions and warnings as one HTML page."""
    from xmodal.pipeline.run import open_store
    from xmodal.storage.urls import redact
    from xmodal.view.report import report_url, write_report

    tree, url = open_store(arguments.store), report_url(arguments.store, arguments.output)
    write_report(tree, arguments.store, url)
    return Outcome(redact(url), lambda: {"report": redact(url)})


def compare(arguments: Namespace) -> Outcome:
    """Set the differences of two stores' amplitudes against those in their simulations."""
    from xmodal.cli.documents import tables_document
    from xmodal.pipeline.run import open_store
    from xmodal.stages.compare import compare
    from xmodal.view.formats import as_text, printable
    from xmodal.view.tables import comparison_table

    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # they are printed
        found = compare(open_store(arguments.store), open_store(arguments.other))
    table, doubts = comparison_table(found), found.attrs["warnings"]
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else _LOG_WIDTH
    lines = [table.title, as_text(table, width), *(f"warning: {printable(own)}" for own in doubts)]
    return Outcome("\n".join(lines), partial(tables_document, [table], doubts))


def simulate(arguments: Namespace) -> Outcome:
    """Write an analysis's simulations as FITS maps or multipoles."""
    from xmodal.pipeline.writing import write_simulations
    from xmodal.storage.urls import redact

    options = _options(arguments, "count", "nside", "overwrite", "workers")
    urls = write_simulations(arguments.analysis, arguments.output, kind=arguments.format, **options)
    files = list(map(redact, urls))
    return Outcome("\n".join(files), lambda: {"files": files})


def demo(arguments: Namespace) -> Outcome:
    """Simulate a non-Gaussian sky in temperature and polarisation, and recover its fNL."""
    from xmodal.cli.documents import results_document
    from xmodal.pipeline.demo import INJECTED, run_demo
    from xmodal.storage.urls import redact
    from xmodal.view.report import report_url, write_report
    from xmodal.view.summary import print_results

    store, url = arguments.store, report_url(arguments.store)
    tree = run_demo(store, **_options(arguments, "overwrite", "workers"))
    write_report(tree, store, url)

    def text() -> None:
        print_results(tree)
        show(f"The sky was made with local fNL = {INJECTED}. The store is {redact(store)}.")
        show(f"The report is {redact(url)}")

    extras = {"injected": {"local": INJECTED}, "report": redact(url)}
    return Outcome(text, lambda: results_document(tree, store) | extras)


def catalog(_: Namespace) -> Outcome:
    """List the named analyses, experiments and cosmologies; copy one; or catalog your stores."""
    from typing import get_args

    from xmodal.io.catalog import Section, entries, listing

    names = {section: list(entries(section)) for section in get_args(Section)}
    return Outcome(listing(shutil.get_terminal_size().columns), names.copy)


def copy(arguments: Namespace) -> Outcome:
    """Copy an entry of the catalog to a new file, as a starting point."""
    from xmodal.io.catalog import copy_entry

    path = str(copy_entry(arguments.name, arguments.file))
    return Outcome(path, lambda: {"file": path})


def intake(arguments: Namespace) -> Outcome:
    """Write an Intake catalog with an entry for each group of some stores."""
    from xmodal.io.store.intake import write_intake

    names = write_intake(arguments.stores, arguments.output)
    return Outcome("\n".join(names), lambda: {"entries": list(names)})


def schema(_: Namespace) -> Outcome:
    """Print a JSON Schema of the analysis file, with which an editor checks and completes it."""
    from xmodal.analysis.schema import json_schema

    return Outcome(as_json(json_schema()))


def completion(arguments: Namespace) -> Outcome:
    """Print the script with which a shell completes commands, flags and names."""
    return Outcome(SCRIPTS[arguments.shell].strip())


def _options(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}
