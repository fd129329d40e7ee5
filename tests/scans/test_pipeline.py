import errno
import json
import os
import pickle
import subprocess
import sys
import threading
import time

import h5py
import mrcfile
import numpy as np
import psutil
import pytest
import tifffile
import torch

from tests.helpers import brief, distance, ellipse_image, ellipse_sinogram
from torch_agtv import ParallelBeam, Radon, __version__, cli, simulate
from torch_agtv.cli import main
from torch_agtv.scans import Settings, open_scan, reconstruct
from torch_agtv.scans.planning.plan import Plan
from torch_agtv.scans.planning.stages import planned
from torch_agtv.scans.running import cluster, store
from torch_agtv.scans.running.store import Store

GEOMETRY = ParallelBeam(24, 20, det_count=24)
ROWS = 60


@pytest.fixture(scope="module")
def stack():
    rows = ellipse_sinogram(GEOMETRY) * torch.linspace(1, 2, ROWS)[:, None, None]
    return simulate.gaussian_noise(rows, 0.02).transpose(0, 1).float().numpy()


@pytest.fixture(scope="module")
def whole(stack):
    return reconstruct(open_scan(stack, angles=np.arange(20) * 9)).array


@pytest.fixture
def folder(tmp_path, stack, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", stack)
    np.savetxt("in.tlt", np.arange(20) * 9)
    return tmp_path


def agtv(*more, output="out.npy"):
    return main(["reconstruct", "in.npy", "-o", output, "--quiet", *more])


def names(folder):
    return {path.name for path in folder.iterdir()} - {"in.npy", "in.tlt"}


def test_rows_alone_are_the_rows_of_the_whole_volume(folder, whole):
    assert distance(whole[-1], 2 * ellipse_image(GEOMETRY)) < 0.08
    assert agtv("--rows", "5:7", "--preview") == 0
    assert distance(np.load("out.npy"), whole[5:7]) < 0.01
    assert names(folder) == {"out.npy", "out.npy.json", "out.png"}


def test_every_format_carries_the_voxel_size_the_settings_and_the_version(folder):
    for name in ("v.npy", "v.mrc", "v.TIF", "v.h5"):
        assert agtv("--rows", ":2", "--pixel-size", "0.5", "--unit", "nm", output=name) == 0
    assert mrcfile.validate("v.mrc")
    with mrcfile.open("v.mrc") as mrc, tifffile.TiffFile("v.TIF") as tiff, h5py.File("v.h5") as h5:
        assert all(
            np.array_equal(v, np.load("v.npy")) for v in (mrc.data, tiff.asarray(), h5["volume"])
        )
        assert mrc.voxel_size.item() == (5, 5, 5) and __version__ in mrc.get_labels()[0]
        assert (tiff.imagej_metadata["spacing"], tiff.pages[0].resolution) == (0.5, (2, 2))
        texts = [
            tiff.imagej_metadata["Info"],
            h5.attrs["torch_agtv"],
            (folder / "v.npy.json").read_text(),
        ]
    for record in map(json.loads, texts):
        assert (record["format"], record["version"], record["settings"]["rows"]) == (
            9,
            __version__,
            [None, 2],
        )


@pytest.mark.parametrize("model", ["paper", "pretrained", "saved.pt"])
def test_each_model_can_be_picked(folder, whole, model):
    torch.save(brief(Radon(ParallelBeam(99, 7)), learnable=True).state_dict(), "saved.pt")
    assert agtv("--rows", ":1", "--model", model) == 0
    assert 1e-3 < distance(np.load("out.npy"), whole[:1]) < 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "in.npy", "--force"], "never overwritten"),
        (["-o", "out.xyz"], ".mrc"),
        (["-o", "no/out.npy"], "does not exist"),
        (["--rows", "50:70"], "0:60"),
        (["--center", "99"], "off the detector"),
        (["--angles", "missing.tlt"], "does not exist"),
        (["--bin", "0"], "at least 1"),
        (["--gamma", "-1"], "non-negative"),
        (["--device", "cuda:77"], "not available"),
        (["--model", "in.tlt"], "not a state dict"),
        (["--source-distance", "90"], "both"),
        (["--memory", "0.1"], "--dims 2"),
        (["--thickness", "50000000"], "memory"),
    ],
)
def test_bad_input_ends_with_one_line_and_no_file(folder, capsys, stack, arguments, message):
    assert agtv(*arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not names(folder) and np.array_equal(np.load("in.npy"), stack)


def test_an_output_is_replaced_only_by_force(folder):
    (folder / "out.npy").write_text("precious")
    assert agtv("--rows", ":1") == 1 and (folder / "out.npy").read_text() == "precious"
    assert agtv("--rows", ":1", "--force") == 0 and np.load("out.npy").shape == (1, 24, 24)


def failing_at(slab, error, monkeypatch):
    real = Store.put

    def put(self, index, *rest):
        if index == slab:
            raise error
        real(self, index, *rest)

    monkeypatch.setattr(Store, "put", put)


def test_a_full_disk_is_named_and_an_unfinished_run_never_mixes(folder, capsys, monkeypatch, stack):
    with monkeypatch.context() as patch:
        failing_at(1, OSError(errno.ENOSPC, "No space left on device"), patch)
        assert agtv("--rows", ":30") == 1 and "disk is full" in capsys.readouterr().err
    assert names(folder) == {"out.npy.partial"}
    assert (
        agtv("--rows", ":30", "--strength", "2") == 1
        and "different strength" in capsys.readouterr().err
    )
    with Store(folder / "out.npy").locked():
        assert agtv("--rows", ":30") == 1 and "another run" in capsys.readouterr().err
    np.save("in.npy", 2 * stack)
    assert agtv("--rows", ":30") == 1 and "different input" in capsys.readouterr().err
    assert agtv("--rows", ":30", "--force") == 0 and names(folder) == {"out.npy", "out.npy.json"}


def test_an_interrupted_run_redoes_only_what_is_missing_or_damaged(folder, whole, monkeypatch):
    with monkeypatch.context() as patch:
        failing_at(2, KeyboardInterrupt(), patch)
        assert agtv() == 130
    (folder / "out.npy.partial/slab-000001.npz").write_bytes(b"damaged")
    solved, real = [], Plan.solve
    monkeypatch.setattr(
        Plan, "solve", lambda self, i, device: solved.append(i) or real(self, i, device)
    )
    assert agtv() == 0 and solved == [1, 2] and np.array_equal(np.load("out.npy"), whole)


def test_the_next_slab_is_read_and_the_last_written_while_one_is_solved(folder, whole, monkeypatch):
    """Each waits for the other, so that one after the other would never end."""
    meeting, real = threading.Barrier(3, timeout=60), (Plan._read, Plan.solve, Store.put)
    places = (Plan, "_read", 2), (Plan, "solve", 1), (Store, "put", 0)

    def meets(function, slab):
        def call(self, index, *rest):
            if index == slab:
                meeting.wait()
            return function(self, index, *rest)

        return call

    for (kind, name, slab), function in zip(places, real, strict=True):
        monkeypatch.setattr(kind, name, meets(function, slab))
    assert agtv() == 0 and np.array_equal(np.load("out.npy"), whole)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_volume(folder, whole):
    with subprocess.Popen(
        [sys.executable, "-m", "torch_agtv", "reconstruct", "in.npy", "-o", "out.npy"]
    ) as run:
        while run.poll() is None and not list(folder.glob("*/slab-*")):
            time.sleep(0.005)
        run.kill()
    assert names(folder) == {"out.npy.partial"}
    assert agtv() == 0 and np.array_equal(np.load("out.npy"), whole)


@pytest.mark.slow
def test_two_workers_give_the_same_volume_even_if_one_is_killed(folder, whole, monkeypatch):
    with cluster.connect(None, 2) as client:
        workers = [
            psutil.Process(pid) for pid in client.run(lambda: __import__("os").getpid()).values()
        ]
        sockets = [c for p in (psutil.Process(), *workers) for c in p.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
        real = Store.put

        def put(self, *slab):
            if len(workers) == 2:
                workers.pop().kill()
            real(self, *slab)

        monkeypatch.setattr(Store, "put", put)
        assert agtv("--scheduler", client.scheduler.address) == 0 and len(workers) == 1
    assert np.array_equal(np.load("out.npy"), whole)


@pytest.mark.parametrize(
    ("output", "rows", "limit"),
    [
        ("v.npy", 30, 100),
        ("v.mrc", 30, 20_000),
        *((output, 30, 60_000) for output in ("v.npy", "v.mrc", "v.tif", "v.h5")),
        ("v.tif", 2, 20_000),
    ],
)
@pytest.mark.slow
def test_a_disk_that_fills_at_any_stage_is_named_and_the_run_resumes(
    folder, whole, capsys, output, rows, limit
):
    """The limits stop the record, a slab, the output and the preview."""
    resource = pytest.importorskip("resource")
    pytest.importorskip("torch_agtv.plots")  # matplotlib writes its list of fonts
    flags, before = ("--rows", f":{rows}", "--preview"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:
        status = agtv(*flags, output=output)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert status == 1 and "disk is full" in capsys.readouterr().err
    assert names(folder) <= {f"{output}.partial"}
    assert agtv(*flags, output=output) == 0 and {output, "v.png"} <= names(folder)
    assert distance(open_scan(output).stack.read(0, 24), whole[:rows]) < 0.01


def test_a_run_that_stops_between_its_preview_and_its_output_resumes(folder, monkeypatch):
    replace, synced = os.replace, []
    monkeypatch.setattr(store, "_flush_folder", synced.append)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda a, b: 1 / 0 if b.name == "out.npy" else replace(a, b))
        assert agtv("--rows", ":2", "--preview") == 1 and "out.png" in names(folder)
    assert agtv("--rows", ":2", "--preview") == 0 and synced[-1] == folder


@pytest.fixture
def scheduler():
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs={"dashboard": False}, **options
    ) as found:
        yield found


@pytest.mark.slow
def test_a_scheduler_without_workers_and_a_lost_one_are_named(
    folder, scheduler, capsys, monkeypatch
):
    flags = ("--rows", ":2", "--scheduler", scheduler.scheduler_address)
    monkeypatch.setattr(cluster, "PATIENCE", 0)
    assert agtv(*flags) == 1
    warning, error = capsys.readouterr().err.splitlines()
    assert "no workers" in warning and "no worker came" in error
    monkeypatch.setattr(cluster, "PATIENCE", 600)
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    monkeypatch.setattr(cli, "_say", lambda kind, text: print(text) or scheduler.close())
    assert agtv(*flags) == 1 and "was lost" in capsys.readouterr().out


@pytest.mark.slow
def test_a_worker_of_another_version_is_refused_and_an_array_travels_in_slabs(
    stack, whole, monkeypatch
):
    scan = open_scan(stack, angles=np.arange(20) * 9)
    with cluster.connect(None, 1) as client:
        address = client.scheduler.address
        assert np.array_equal(reconstruct(scan, scheduler=address).array, whole)
        client.run(lambda: setattr(__import__("torch_agtv"), "__version__", "0.0.9"))
        with pytest.raises(RuntimeError, match=r"worker's version.*0\.0\.9"):
            reconstruct(scan, scheduler=address)
    long = open_scan(np.tile(stack, (1, 10, 1)), angles=np.arange(20) * 9)
    assert len(pickle.dumps(planned(long, Settings()).task(3))) < stack.nbytes


def test_info_gives_the_warnings_of_a_reconstruction_and_writes_nothing(folder, stack, capsys):
    flawed = stack + 40
    flawed[4] = 0
    np.save("in.npy", flawed)
    assert main(["info", "in.npy", "--rows", ":2", "-o", "out.npy"]) == 0 and not names(folder)
    dry = capsys.readouterr()
    assert "19 are used" in dry.out and "(in.tlt)" in dry.out and "2 x 24 x 24" in dry.out
    assert agtv("--rows", ":2") == 0 and capsys.readouterr().err == dry.err
    assert "blank" in dry.err and "--background" in dry.err
    assert (
        main(["info", "in.npy", "--center", "99"]) == 0 and "would stop" in capsys.readouterr().err
    )


def test_info_and_demo(folder, capsys):
    assert main(["info", "in.npy"]) == 0
    assert (
        "20 views, 60 rows, 24 bins" in (text := capsys.readouterr().out)
        and "0 to 171 degrees" in text
    )
    assert main(["demo"]) == 0 and (folder / "agtv-demo.png").read_bytes()[1:4] == b"PNG"
    fbp, ours = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:3])
    assert ours < 0.28 < 0.5 < fbp


def test_the_demo_replaces_only_its_own_scan(folder, capsys):
    assert main(["demo", "-o", "own.h5"]) == main(["demo", "-o", "own.png"]) == 0
    assert not capsys.readouterr().err
    (folder / "mine.h5").write_bytes(b"a user's file")
    assert main(["demo", "-o", "mine.png"]) == 0 and "no scan" in capsys.readouterr().err
    assert (folder / "mine.h5").read_bytes() == b"a user's file"


@pytest.mark.slow
def test_the_tooth_predicts_views_that_were_left_out(folder, data):
    assert (
        main(
            [
                "reconstruct",
                str(data / "tooth/tooth.h5"),
                "-o",
                "t.npy",
                "--center",
                "295.5",
                "--every",
                "4",
            ]
        )
        == 0
    )
    with h5py.File(data / "tooth/tooth.h5") as file:
        counts, flat, dark = (
            file[f"exchange/data{name}"][:, 1] for name in ("", "_white", "_dark")
        )
        angles = np.radians(file["exchange/theta"][2::4])
    unseen = -np.log((counts[2::4] - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    radon = Radon(ParallelBeam(640, angles, det_count=640, det_offset=-24))
    assert distance(radon(torch.from_numpy(np.load("t.npy")[1])), unseen) < 0.025
