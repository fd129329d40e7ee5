"""The product as a user meets it: docs, notebooks, scripts and installation."""

import ast
import graphlib
import json
import os
import re
import shlex
import shutil
import subprocess

import pytest
import torch

from tests.helpers import ROOT, python
from torch_agtv import cli
from torch_agtv import warnings as kinds

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
ROOMS = [
    "__main__ __init__",
    "cli compat",
    "demo doctor",
    "scans",
    "plots terms trajectories",
    "baselines simulate metrics",
    "fitting",
    "solver",
    "graph",
    "operators",
    "kernels",
    "geometry",
    "checks migration progress version",
    "torch_internals warnings",
]
STAGES = [
    "__init__",
    "running",
    "writing",
    "planning",
    "solving",
    "aligning",
    "correcting",
    "reading",
    "choices images memory scratch settings",
    "scan",
    "stack",
]
PACKAGE = ROOT / "torch_agtv"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_python_in_the_docs_runs(page, workplace, request):
    """Those that need deepinv run in its own tests."""
    code = "\n".join(each for each in blocks(page, "python") if "import deepinv" not in each)
    if '"data/' in code:
        (workplace / "data").symlink_to(request.getfixturevalue("data"))
    exec(compile(code, str(page), "exec"), {})


@pytest.mark.parametrize("release", ["0d85a75", "f5320a6"])
@pytest.mark.slow
def test_the_python_in_the_released_docs_runs(release, data, workplace):
    def git(*arguments):
        if (done := subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)).returncode:
            pytest.skip("needs the repository's history")
        return done.stdout

    (workplace / "data").symlink_to(data)
    names, count = git("ls-tree", "-r", "--name-only", release).decode().split(), 0
    for name in (each for each in names if each.endswith(".md")):
        (page := workplace / "page.md").write_bytes(git("show", f"{release}:{name}"))
        code = [each for each in blocks(page, "python") if "import deepinv" not in each]
        exec("\n".join(code), {})
        count += len(code)
    assert count >= 7


@pytest.mark.slow
def test_the_commands_in_the_docs_run(data, workplace):
    """Those on the real scans run on a coarse row of few views; the others must parse."""
    (workplace / "data").symlink_to(data)
    lines = (
        "\n".join(b for page in PAGES for b in blocks(page, "sh")).replace("\\\n", " ").splitlines()
    )
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("agtv ")]
    assert len(commands) >= 4
    for command in commands:
        cli._parser().parse_args(command)
        if command[1:] and command[1].startswith("data/") and "cell.xf" not in command:
            folder = command[1].split("/")[1]
            small = f"--bin 4 --force --rows {'0:2' if folder == 'tooth' else '160:164'}"
            small = (
                small + " --model fbp" * (folder == "cryo") if command[0] == "reconstruct" else ""
            )
            assert cli.main([*command, *small.split(), "--every", "4"]) == 0


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_lists_every_public_name():
    import torch_agtv
    from torch_agtv import baselines, metrics, plots, scans, simulate, terms

    text = (ROOT / "docs/reference.md").read_text("utf-8")
    for module in (torch_agtv, baselines, metrics, plots, scans, simulate, terms, kinds):
        assert [name for name in module.__all__ if f"`{name}" not in text] == []


def sources(folder=PACKAGE):
    for path in sorted(folder.rglob("*.py")):
        yield path.relative_to(PACKAGE).with_suffix("").parts, ast.parse(path.read_text("utf-8"))


def imports(tree):
    """Each name that it takes from the package, as the parts of its path within."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_agtv"):
            yield from ((*node.module.split(".")[1:], name.name) for name in node.names)


@pytest.mark.parametrize(("home", "order"), [((), ROOMS), (("scans",), STAGES)])
def test_imports_point_down(home, order):
    level, at = {room: i for i, rooms in enumerate(order) for room in rooms.split()}, len(home)
    for own, tree in sources(PACKAGE.joinpath(*home)):
        for other in (each for each in imports(tree) if each[:at] == home):
            assert other[at] == own[at] or level[other[at]] > level[own[at]], (own, other)


def test_no_two_folders_of_a_room_import_each_other():
    needs = {}
    for own, tree in sources():
        for other in imports(tree):
            both = (PACKAGE.joinpath(*each[:2]).is_dir() for each in (own, other))
            if own[0] == other[0] and own[1:2] != other[1:2] and all(both):
                needs.setdefault(own[:2], set()).add(other[:2])
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) >= 10


def test_the_solver_knows_no_geometry():
    for own, tree in sources(PACKAGE / "solver"):
        known = {each[:2] for each in imports(tree)}
        assert not {each for each in known if "geometry" in each or "radon" in each}, own
        assert "geometry" not in {getattr(node, "attr", None) for node in ast.walk(tree)}, own


def test_private_torch_names_stand_in_one_file():
    private = {name for name in dir(torch.nn.Module()) if re.match("_[a-z]", name)}
    private |= {"_C", "_pytree", "_dynamo", "_functorch", "_current_level", "_version"}
    pattern = re.compile(rf"[.\"]({'|'.join(private)})\b")
    using = [path.name for path in PACKAGE.rglob("*.py") if pattern.search(path.read_text("utf-8"))]
    assert using == ["torch_internals.py"]


def test_every_warning_has_one_of_our_classes():
    calls = [
        (own, ast.unparse(node))
        for own, tree in sources()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("warn", "warnings.warn")
    ]
    ours = re.compile(rf"\b({'|'.join(kinds.__all__)}|kind)\b")
    assert len(calls) > 20 and [call for call in calls if not ours.search(call[1])] == []


def test_no_room_reaches_for_anothers_private_names():
    used, owned = {}, {}
    for path in (ROOT / "torch_agtv").rglob("*.py"):
        if (room := path.relative_to(ROOT / "torch_agtv").parts[0]) == "torch_internals.py":
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                owned.setdefault(node.name, set()).add(room)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
                owned.setdefault(node.attr, set()).add(room)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                used.setdefault(node.attr, set()).add(room)
    used = {n: r for n, r in used.items() if n not in ("_replace", "_asdict", "_make", "_fields")}
    assert used and not {n: r - owned[n] for n, r in used.items() if r - owned.get(n, r)}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow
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


@pytest.mark.slow
def test_the_papers_experiments_run(tmp_path):
    data = os.environ.get("AGTV_DATA", "data")
    real = ["--data", data] * os.path.isdir(data)
    python("-m", "scripts.benchmarks.reproduce_paper", "--quick", "--out", tmp_path, *real)
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.json"))) == 7 + bool(real)
    errors = json.loads((tmp_path / "shepp_logan.json").read_text())
    assert errors["our default"]["stated"]["error"] < errors["FBP"]["stated"]["error"]


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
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
