"""The product as a user meets it: its layout, notebooks, scripts and installation."""

import ast
import graphlib
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch

from tests.helpers import ROOT, blocks, python
from torch_agtv import warnings as kinds

ROOMS = [
    "__main__ __init__",
    "cli compat",
    "demo doctor flags",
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


@pytest.mark.slow
def test_the_benchmarks_networks_train():
    from scripts.benchmarks import networks

    scans = networks.scanned(networks.ellipses(range(2)))
    for name in ("FBP + U-Net", "Learned Primal-Dual", "Our layer + U-Net"):
        network, steps = networks.trained(networks.NETWORKS[name], 2, 1e-3, scans, seconds=0.1)
        assert steps and all(each.grad is not None for each in network.parameters()), name


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_it_runs_outside_the_checkout(source, tmp_path):
    clone, site = tmp_path / "clone", tmp_path / "site"
    shutil.copytree(
        ROOT / "torch_agtv", clone / "torch_agtv", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE", "agtv_launcher.py"):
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
    assert (site / "torch_agtv/py.typed").exists()

    # Compiling takes longer than the job, so this install borrows the checkout's kernels.
    for compiled in PACKAGE.rglob("*.nb[ic]"):
        own, source = site / compiled.relative_to(ROOT), f"{compiled.name.split('.')[0]}.py"
        if (theirs := compiled.parents[1] / source).exists():
            own.parent.mkdir(exist_ok=True)
            shutil.copy(compiled, own)
            shutil.copystat(theirs, own.parents[1] / source)
    for command in ("demo", "reconstruct agtv-demo.h5 -o volume.npy --bin 4"):
        python(site / "bin/agtv", *command.split(), cwd=tmp_path, PYTHONPATH=str(site))
    assert np.load(tmp_path / "volume.npy").shape == (3, 32, 32)
