import getpass
import re

import pytest
import torch

from tests.helpers import ROOT, WITHOUT_A_PLAIN_TWIN
from torch_agtv import cli, doctor, kernels
from torch_agtv.kernels import cpu


def verdicts(text):
    return dict(re.findall(r"^\| (\w+) \|.* \| (ok|WRONG|FAILED).*\|$", text, re.M))


@pytest.mark.slow
def test_the_report_names_the_back_end_and_checks_and_times_every_kernel(capsys):
    assert cli.main(["doctor", "--device", "cpu", "--size", "24"]) == 0
    text = capsys.readouterr().out
    names = {*cpu.__all__, "slice", "pretrained", "volume", "cone"} - WITHOUT_A_PLAIN_TWIN
    assert verdicts(text) == dict.fromkeys(names, "ok")
    assert f"torch {torch.__version__}" in text and "Back end: numba" in text and "FAISS" in text
    assert re.search(r"\| project \| numba \| \de-\d+ \| \d+\.\d+ \| \d+\.\d+ \|", text)
    assert str(ROOT) not in text and getpass.getuser() not in text.split()


def test_a_wrong_kernel_and_a_broken_one_are_named_and_the_rest_still_run(monkeypatch, capsys):
    def broken(*_):
        raise OSError("no compiler at /home/someone/bin")

    find = kernels.find
    faulty = {"project": lambda *x: 1.01 * cpu.project(*x), "degrees": broken}
    monkeypatch.setattr(kernels, "find", lambda name, *rest: faulty.get(name) or find(name, *rest))
    monkeypatch.setattr(doctor, "_solves", lambda *_: [])
    assert cli.main(["doctor", "--device", "cpu", "--size", "12"]) == 1
    text, error = capsys.readouterr()
    bad = {name: verdict for name, verdict in verdicts(text).items() if verdict != "ok"}
    assert bad == {"project": "WRONG", "degrees": "FAILED"} and "wavelet" in verdicts(text)
    assert "degrees on cpu, project on cpu" in error
    assert "no compiler" in text and "someone" not in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--device cuda:99", "no device"), ("--device gpu", "no device"), ("--size 2", "at least 9")],
)
def test_bad_flags_are_refused(flags, message, capsys):
    assert cli.main(["doctor", *flags.split()]) == 1 and message in capsys.readouterr().err
