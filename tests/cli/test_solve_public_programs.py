"""`jaxcvx solve` with its defaults, on every public program."""

import json

import jax
import pytest

from conftest import DATA
from jaxcvx.cli import main

MANIFEST = DATA / "manifest.json"
FOLDERS = "netlib", "netlib-infeasible", "maros", "sdplib"
REFERENCES = {
    entry["file"]: entry["reference"]
    for entry in (json.loads(MANIFEST.read_text()) if MANIFEST.exists() else [])
    if entry["file"].split("/")[0] in FOLDERS
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_the_defaults_find_the_published_answer(name, data, capsys):
    assert main(["solve", str(data / name), "--json"]) == 0
    jax.clear_caches()
    facts, optimum = json.loads(capsys.readouterr().out), REFERENCES[name].get("optimum")
    if optimum is None:
        assert (facts["status"], facts["objective"]) == ("infeasible", None)
        return
    assert facts["status"] == "converged" and facts["steps"] <= 60
    assert facts["objective"] == pytest.approx(optimum, rel=1e-6)
    assert facts["bound"] is None or facts["bound"] <= optimum + 1e-6 * abs(optimum)
