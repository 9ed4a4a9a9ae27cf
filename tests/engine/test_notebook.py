"""Progress in a real kernel of Jupyter: what is sent to the notebook, and what it keeps."""

import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]

SET_UP = """
import logging
import threading
from xmodal.engine import progress

now = [0.0]
progress.monotonic = lambda: now[0]

def work(reporter, title, total, seconds_per_item, fails_at=None):
    with reporter.progress(title, total) as advance:
        for item in range(total):
            if item == fails_at:
                raise ValueError
            now[0] += seconds_per_item
            advance(1)
"""
CELLS = {
    "set-up": SET_UP,
    "finished": """
with progress.Reporter() as reporter:
    work(reporter, "Reading", 1, 0.5)
    work(reporter, "Counting <b>", 4, 5)
    reporter.say("Waiting for <i>")
    work(reporter, "Writing", 1, 0.5)
""",
    "failed": """
import contextlib
with contextlib.suppress(ValueError), progress.Reporter() as reporter:
    reporter.warn("beware")
    work(reporter, "Counting", 4, 5, fails_at=1)
""",
    "waiting": """
with progress.Reporter() as reporter, reporter.progress("Waiting", 1):
    now[0] += 7
    ticker = threading.Thread(target=reporter.tick)
    ticker.start()
    ticker.join()
""",
    "quiet": """
with progress.Reporter(quiet=True) as reporter:
    work(reporter, "Counting", 4, 5)
""",
    "logged": """
import io
log = io.StringIO()
logging.getLogger("xmodal").addHandler(logging.StreamHandler(log))
with progress.Reporter() as reporter:
    work(reporter, "Counting", 4, 5)
print(log.getvalue(), end="")
""",
}


class RecordingClient(NotebookClient):
    """Executes a notebook, and keeps the HTML of every update of an output."""

    def __init__(self, notebook, **options):
        super().__init__(notebook, **options)
        self.updates = []

    def process_message(self, message, cell, cell_index):
        if message["msg_type"] == "update_display_data":
            self.updates.append(message["content"]["data"]["text/html"])
        return super().process_message(message, cell, cell_index)


def execute(cells):
    """Return the outputs of each of the named `cells`, and all the updates that were sent."""
    code_cells = [nbformat.v4.new_code_cell(source) for source in cells.values()]
    notebook = nbformat.v4.new_notebook(cells=code_cells)
    with tempfile.TemporaryDirectory() as folder:  # the path of a socket must be short
        manager = AsyncKernelManager(transport="ipc", ip=f"{folder}/kernel")
        client = RecordingClient(notebook, km=manager, timeout=600, startup_timeout=600)
        client.execute(cwd=str(ROOT), cleanup_kc=True)
    outputs = {name: cell.outputs for name, cell in zip(cells, notebook.cells, strict=True)}
    return outputs, client.updates


@pytest.fixture(scope="module")
def executed():
    return execute(CELLS)


def test_a_run_leaves_one_output_with_its_final_state(executed):
    (output,) = executed[0]["finished"]
    assert output.data["text/plain"].splitlines() == [
        "Counting <b> (4) and 1 quick step: 20.5 s",
        "Writing: 0.5 s",
        "Waiting for <i>",
        "Finished in 21 s",
    ]
    page = output.data["text/html"]
    assert page.count("<progress") == page.count('value="1.000"') == 2
    assert "Counting &lt;b&gt;" in page and "Waiting for &lt;i&gt;" in page


def test_a_bar_advances_in_place(executed):
    (halfway,) = [page for page in executed[1] if "&lt;b&gt;" in page and "2 of 4" in page]
    assert 'value="0.500"' in halfway and "about 10 s left" in halfway


def test_a_bar_ticks_while_no_task_ends(executed):
    assert any("Waiting" in page and "0:00:07, 0 of 1" in page for page in executed[1])


def test_a_failure_leaves_its_bar_where_it_stopped_and_warnings_are_printed(executed):
    warning, bars = executed[0]["failed"]
    assert warning.text == "Warning: beware\n"
    assert bars.data["text/plain"] == "Counting: stopped at 1 of 4\nStopped after 5 s"


def test_a_quiet_run_shows_nothing(executed):
    assert not executed[0]["quiet"]


def test_a_handler_still_gets_the_lines(executed):
    assert executed[0]["logged"][-1].text == "Counting (4): 20.0 s\n"


@pytest.mark.validation
def test_a_real_run_its_summary_and_its_likelihood_are_shown_as_html(tmp_path):
    set_up = """
import warnings
import xmodal as xm
warnings.simplefilter("ignore", xm.ResultWarning)
sky = {"fields": {"T": {"lmax": 32}}, "theory": {"cosmology": "planck2018"}}
analysis = {**sky, "basis": {"kind": "primordial"}, "templates": {"local": {}}}
"""
    cells = {
        "set-up": set_up,
        "run": f"tree = xm.run(analysis, {str(tmp_path / 'store')!r}, workers=1)",
        "summary": "xm.summary(tree['templates'])",
        "likelihood": "xm.likelihood(tree)",
    }
    outputs, updates = execute(cells)
    (bars,) = outputs["run"]
    page = bars.data["text/html"]
    assert page.count("<progress") == page.count('value="1.000"') > 0
    assert any("Mode covariance" in update for update in updates)
    assert "Predicted errors" in outputs["summary"][0].data["text/html"]
    assert "equilateral" in outputs["likelihood"][0].data["text/html"]
