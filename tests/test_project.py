"""The product as a user meets it: docs, notebooks, scripts and installation."""

import ast
import json
import os
import re
import shlex
import shutil
import subprocess

import pytest

from tests.helpers import ROOT, python
from torch_agtv import cli

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
ROOMS = [
    "__main__ __init__",
    "cli compat",
    "demo doctor",
    "scans",
    "plots",
    "baselines simulate metrics",
    "solver",
    "graph",
    "operators",
    "kernels",
    "geometry",
    "checks migration version",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_in_the_docs_runs(page, workplace, request):
    """Those that need deepinv run in its own tests."""
    code = "\n".join(each for each in blocks(page, "python") if "import deepinv" not in each)
    if '"data/' in code:
        (workplace / "data").symlink_to(request.getfixturevalue("data"))
    exec(compile(code, str(page), "exec"), {})


def test_the_python_in_the_released_docs_runs(data, workplace):
    (workplace / "data").symlink_to(data)
    for name in (
        "README",
        "docs/conventions",
        "docs/method",
        "docs/pretrained",
        "docs/scans",
        "docs/torch-radon",
        "docs/training",
    ):
        shown = subprocess.run(["git", "show", f"0d85a75:{name}.md"], cwd=ROOT, capture_output=True)
        if shown.returncode:
            pytest.skip("needs the repository's history")
        (page := workplace / "page.md").write_bytes(shown.stdout)
        assert blocks(page, "python")
        exec("\n".join(blocks(page, "python")), {})


def test_the_commands_in_the_docs_run(data, workplace):
    """Those on the real scans run on one coarse row; the others must at least parse."""
    (workplace / "data").symlink_to(data)
    lines = (
        "\n".join(b for page in PAGES for b in blocks(page, "sh")).replace("\\\n", " ").splitlines()
    )
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("agtv ")]
    assert len(commands) >= 4
    for command in commands:
        cli._parser().parse_args(command)
        if command[1:] and command[1].startswith("data/") and "cell.xf" not in command:
            small = [
                "--bin",
                "4",
                "--rows",
                "0:2"
                if "tooth" in command[1]
                else "160:192"
                if "cryo" in command[1]
                else "160:164",
                "--force",
            ]
            assert cli.main(command + small * (command[0] == "reconstruct")) == 0


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_lists_every_public_name():
    import torch_agtv
    from torch_agtv import baselines, metrics, plots, scans, simulate

    text = (ROOT / "docs/reference.md").read_text("utf-8")
    for module in (torch_agtv, baselines, metrics, plots, scans, simulate):
        assert [name for name in module.__all__ if f"`{name}" not in text] == []


def test_imports_point_down():
    level = {room: i for i, rooms in enumerate(ROOMS) for room in rooms.split()}
    for path in (ROOT / "torch_agtv").rglob("*.py"):
        own = path.relative_to(ROOT / "torch_agtv").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_agtv"):
                for room in node.module.split(".")[1:2] or [name.name for name in node.names]:
                    assert room == own or level[room] > level[own], f"{path} imports {room}"


def test_no_room_reaches_for_anothers_private_names():
    used, owned = {}, {}
    for path in (ROOT / "torch_agtv").rglob("*.py"):
        room = path.relative_to(ROOT / "torch_agtv").parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                owned.setdefault(node.name, set()).add(room)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
                owned.setdefault(node.attr, set()).add(room)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                used.setdefault(node.attr, set()).add(room)
    used = {n: r for n, r in used.items() if n not in ("_replace", "_parameters")}  # not ours
    assert used and not {n: r - owned[n] for n, r in used.items() if r - owned.get(n, r)}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path, workplace, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("AGTV_QUICK", "1")
    stored = nbformat.read(path, 4)
    fresh = nbclient.execute(nbformat.read(path, 4), timeout=300)
    for notebook in (stored, fresh):
        outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
        assert any("image/png" in out.get("data", {}) for out in outputs)
    assert '"stderr"' not in path.read_text("utf-8")


def test_the_papers_experiments_run(tmp_path):
    data = os.environ.get("AGTV_DATA", "data")
    real = ["--data", data] * os.path.isdir(data)
    python("scripts/reproduce_paper.py", "--quick", "--out", tmp_path, *real)
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.json"))) == 7 + bool(real)
    errors = json.loads((tmp_path / "shepp_logan.json").read_text())
    assert errors["our default"]["stated"]["error"] < errors["FBP"]["stated"]["error"]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_outside_the_checkout(source, tmp_path):
    clone, site = tmp_path / "clone", tmp_path / "site"
    shutil.copytree(
        ROOT / "torch_agtv", clone / "torch_agtv", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, clone)
    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, clone)
        (target,) = tmp_path.glob("*.whl")
    else:
        for command in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.com commit -m all",
        ):
            subprocess.run(["git", *command.split()], cwd=clone, check=True, capture_output=True)
        target = f"git+{clone.as_uri()}"
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, target)
    code = """
import torch, torch_agtv as t
radon = t.Radon(t.ParallelBeam(16, 12), backend="torch")
image = t.AGTVReconstructor.pretrained(radon)(radon(torch.ones(16, 16)))
print(t.__file__, round(image.mean().item(), 1))
"""
    assert python("-c", code, cwd=tmp_path, PYTHONPATH=str(site)).split() == [
        str(site / "torch_agtv/__init__.py"),
        "1.0",
    ]
    assert (site / "torch_agtv/py.typed").exists() and (site / "bin/agtv").exists()
