"""The command lines of the manual and of `--help`, and the parser behind them."""

import dataclasses
import inspect
import json
import re
import shlex
import subprocess
import tomllib

import numpy as np
import pytest
import tifffile

from tests.helpers import ROOT, blocks, python
from tests.manual.pages import MAKERS, PAGES, named
from torch_agtv import cli, flags, scans, simulate
from torch_agtv.fitting.terms import NAMED
from torch_agtv.scans import scan, settings

TUTORIAL = ROOT / "docs/tutorials/first-scan.md"
SMALLER = {  # flags that are added to a command with that word, so that it takes seconds
    "agtv-demo.h5": "--bin 4",
    "fit": "--steps 2",
    "doctor": "--size 16",
    "data/tooth/tooth.h5": "--bin 8 --every 4",
    "data/walnut/walnut_cone.npz": "--bin 8 --every 8",
    "data/et_needle/HAADF_Aligned.hspy": "--bin 8 --every 4",
}


def lines_of(page):
    """But for those of the Slurm job."""
    text = "".join(each for each in blocks(page, "sh") if not each.startswith("#!"))
    return [shlex.split(line, True) for line in text.replace("\\\n", " ").splitlines() if line]


COMMANDS = {named(p): [line[1:] for line in lines_of(p) if line[0] == "agtv"] for p in PAGES}
COMMANDS["--help"] = [line.split()[1:] for c in flags.COMMANDS.values() for line in c.examples]
OTHERS = sorted({tuple(line) for page in PAGES for line in lines_of(page) if line[0] != "agtv"})


@pytest.mark.parametrize("page", [p for p, own in COMMANDS.items() if own and p != named(TUTORIAL)])
@pytest.mark.slow
def test_a_pages_commands_run(page, workplace, request):
    words = {word for command in COMMANDS[page] for word in command}
    if any(word.startswith("data/") for word in words):
        (workplace / "data").mkdir()
        for name in ("tooth", "walnut", "et_needle"):
            (workplace / "data" / name).symlink_to(request.getfixturevalue("data") / name)
    for name in words & MAKERS.keys():
        MAKERS[name]()
    for command in [["demo"]] * ("agtv-demo.h5" in words) + COMMANDS[page]:
        smaller = " ".join(SMALLER.get(word, "") for word in command).split()
        assert cli.main([*command, *smaller]) == 0, command


@pytest.mark.slow
def test_the_first_tutorial_shows_what_it_says(workplace, capsys):
    assert not any(cli.main(command) for command in COMMANDS[named(TUTORIAL)])
    said = capsys.readouterr().out
    (quoted,) = blocks(TUTORIAL, "text")
    assert [line for line in quoted.splitlines() if line != "..." and line not in said] == []
    assert "--calibrate would help" in said and re.search(
        r"calibration: rings \([^)]*\); the", said
    )
    truth = 0.03 * np.pad(simulate.torso(110), 9)  # the middle slice, as `demo` draws it
    ringed, clean = (tifffile.imread(f"{name}.tif")[6] - truth for name in ("volume", "clean"))
    assert clean.std() < 0.9 * ringed.std() < 0.25 * truth.std()


@pytest.mark.slow
def test_the_scripts_take_their_arguments():
    """They run for minutes to hours, so they go only so far; and some take over their process."""
    code = """
import argparse, json, runpy, sys
parse = argparse.ArgumentParser.parse_args
def stop(parser):
    assert all(part in parser.format_help() for part in getattr(parse(parser), "parts", []))
    raise StopIteration
argparse.ArgumentParser.parse_args = stop
for sys.argv in json.loads(sys.argv[1]):
    try:
        runpy.run_module(sys.argv[0].removesuffix(".py").replace("/", "."), run_name="__main__")
    except StopIteration:
        print("parsed")
"""
    scripts = [line[1 + (line[1] == "-m") :] for line in OTHERS if line[0] == "python"]
    assert python("-c", code, json.dumps(scripts)).split().count("parsed") == len(scripts) > 20


@pytest.mark.parametrize("line", [line for line in OTHERS if line[0] != "python"], ids=" ".join)
def test_a_command_that_installs_or_tests_names_what_exists(line):
    program, first, *rest = line
    if program == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        assert rest[0] in (".", *(f".[{each}]" for each in project["optional-dependencies"]))
    elif program == "bash":
        assert re.search(rf"^  {rest[0]}\) ", (ROOT / first).read_text("utf-8"), re.M)
    else:
        assert line == (".venv/bin/mkdocs", "serve") or (ROOT / first).exists()


def test_the_slurm_job_is_well_formed():
    (job,) = [each for page in PAGES for each in blocks(page, "sh") if each.startswith("#!")]
    subprocess.run(["bash", "-n"], input=job, text=True, check=True)
    assert flags.parser("").parse_args(shlex.split(job.splitlines()[-1])[1:]).device == "cuda"


def test_help_comes_without_torch_and_with_the_common_flags_first():
    code = """
import atexit, sys, agtv_launcher
atexit.register(lambda: print("torch" in sys.modules, "numpy" in sys.modules))
agtv_launcher.main()
"""
    text = python("-c", code, "reconstruct", "--help")
    assert text.endswith("False False\n")
    assert text.index("examples:") < text.index("--center BIN") < text.index("--radians")


def test_the_flags_have_the_packages_choices_and_reach_every_setting():
    every = flags.COMMANDS["reconstruct"].flags
    assert {f.names[0]: f.options["choices"] for f in every if "choices" in f.options} == {
        "--signal": scan.SIGNALS,
        "--unit": tuple(scan.ANGSTROMS),
        "--beam": settings.BEAMS,
        "--data-term": settings.DATA_TERMS,
        "--dose-kind": settings.DOSE_KINDS,
        "--dtype": settings.DTYPES,
        "--layout": settings.LAYOUTS,
        "--dims": (2, 3),
    }
    assert flags.TERMS.split(", ") == list(NAMED)
    assert inspect.signature(scans.fit).parameters["steps"].default == flags.FIT_STEPS
    names = {f.options.get("dest", f.names[0][2:].replace("-", "_")) for f in every}
    assert {field.name for field in dataclasses.fields(scans.Settings)} <= names
