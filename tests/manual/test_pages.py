"""The manual's Python, its links, and the site that is built from it."""

import importlib
import inspect
import json
import re

import pytest
import yaml

import torch_agtv
from tests.helpers import ROOT, blocks, python, run_examples
from tests.manual.pages import PAGES, named

MODULES = (
    "baselines simulate metrics plots scans terms trajectories compat.astra compat.torch_radon"
)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for path in ("", *(f".{each}" for each in MODULES.split()), ".warnings")
    for module in [importlib.import_module(f"torch_agtv{path}")]
    for name in module.__all__
}
EXEMPLIFIED = {
    name: each
    for name, each in PUBLIC.items()
    if (inspect.isclass(each) or inspect.isfunction(each)) and ".warnings." not in name
} | {"torch_agtv.warnings": torch_agtv.warnings}  # one example serves all their kinds
ANSWERS = {
    "regularisation": "how-to/regularisation",
    "flat-field": "how-to/x-ray-scans",
    "beam hardening": "how-to/artefacts",
    "ring artefact": "how-to/artefacts",
    "centre of rotation": "how-to/x-ray-scans",
    "handedness": "reference/formats",
    "fiducial": "how-to/tilt-series",
    "helical": "how-to/trajectories",
    "self-supervised": "how-to/training",
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p.stem != "deepinv"], ids=named
)
@pytest.mark.slow
def test_a_pages_python_runs(page, workplace, request):
    """That for deepinv runs in its own tests."""
    code = "\n".join(blocks(page, "python"))
    if '"data/' in code:
        (workplace / "data").symlink_to(request.getfixturevalue("data"))
    exec(compile(code, str(page), "exec"), {})


def test_no_block_is_of_a_kind_that_no_test_runs():
    fences = [re.findall(r"^ *```(.*)", page.read_text("utf-8"), re.M)[::2] for page in PAGES]
    assert {kind for each in fences for kind in each} == {"python", "sh", "text"}


@pytest.mark.parametrize("name", EXEMPLIFIED)
@pytest.mark.slow
def test_a_public_name_has_an_example_that_runs(name, workplace):
    run_examples(EXEMPLIFIED[name])


def test_links_lead_somewhere_in_the_repository():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{named(page)}: {target}"
    for path in [*ROOT.glob("torch_agtv/**/*.py"), *ROOT.glob("scripts/**/*.py")]:
        for target in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8")):
            assert (ROOT / target).exists(), f"{path.name}: {target}"


@pytest.mark.slow
def test_the_site_has_every_name_typeset_formulas_and_a_heading_for_each_question(tmp_path):
    python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path)
    pages = {path: path.read_text("utf-8") for path in tmp_path.rglob("*.html")}
    reference = "".join(text for path, text in pages.items() if path.parent.name == "reference")
    assert [name for name in PUBLIC if f'id="{name}"' not in reference] == []
    assert "--half-acquisition" in pages[tmp_path / "reference/commands.html"]
    assert "<msqrt>" in pages[tmp_path / "explanation/method.html"]
    assert not [path for path, text in pages.items() if re.search(r"\\[\[(]|\$\$", text)]
    index = json.loads((tmp_path / "search/search_index.json").read_text("utf-8"))["docs"]
    for words, page in ANSWERS.items():
        titles = [each["title"].lower() for each in index if each["location"].startswith(page)]
        assert any(words in title for title in titles), words


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == torch_agtv.__version__
