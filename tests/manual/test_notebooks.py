"""The notebooks run at their small size, and are stored with their figures."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest

NOTEBOOKS = sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@every_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    """In this process and not in a kernel, so that warnings are errors and compiling is quick."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXCVX_SMALL", "1")
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    with jax.numpy_dtype_promotion("standard"), plt.rc_context():
        for number, cell in enumerate(code_cells(path), 1):
            exec(compile(cell.source, f"{path.name}, code cell {number}", "exec"), names)
            for figure in map(plt.figure, plt.get_fignums()):
                figure.draw_without_rendering()
            plt.close("all")


@every_notebook
def test_it_is_stored_as_one_clean_run_with_figures(path):
    cells = code_cells(path)
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]
    assert any("image/png" in output.get("data", {}) for output in outputs)
