"""Memory, devices, workers and saved models keep to what they were given."""

import threading
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

from tests.scans.cases import CLEAN, DEGREES, quietly
from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, checks
from torch_agtv.scans import Settings, open_scan
from torch_agtv.scans.memory import require, room
from torch_agtv.scans.planning.stages import planned
from torch_agtv.scans.running import cluster
from torch_agtv.warnings import PerformanceWarning, SignedDataWarning, muted, warn


def test_binned_rows_are_prepared_a_few_at_a_time(tmp_path):
    counts = np.uint16(50000 * np.exp(-CLEAN[:, :1])).repeat(768, 1).repeat(8, 2)
    np.save(tmp_path / "s.npy", counts)
    scan = open_scan(tmp_path / "s.npy", angles=DEGREES, flats=np.full((1, 768, 512), 50000))
    settings = Settings(binning=16, center=255.5, axis_tilt=0, memory=0.65, model="fbp")
    preparation = quietly(planned, scan, settings)[0].preparation
    tracemalloc.start()
    preparation.sinograms(0, 768)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * counts.size  # less than one unbinned copy


def test_a_gpus_own_memory_is_counted(monkeypatch):
    monkeypatch.setattr(checks, "memory_of", lambda place: 3e9 if place.type == "cuda" else 64e9)
    assert room(None, "cuda") < 3e9 < room(None, "cpu")
    require("a slab", 4e9, None, "cpu", "bin it")
    with pytest.raises(MemoryError, match="cuda"):
        require("a slab", 4e9, None, "cuda", "bin it")


def test_local_workers_take_all_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert cluster.devices_of("cuda:1", 3) == ["cuda:1"]
    devices, taken = cluster.devices_of("cuda", 3), []
    expected, task = (cluster.__version__, cluster.release()), b"cbuiltins\nstr.split\n."
    for number in range(3):
        with mock.patch("distributed.get_worker", return_value=mock.Mock()) as worker:
            worker.return_value.name = number
            taken += cluster._on_worker()(expected, b"\x80\x04" + task, devices)
    assert taken == ["cuda:0", "cuda:1", "cuda:0"]


def test_paused_workers_count_as_none(monkeypatch):
    import distributed

    monkeypatch.setattr(cluster, "PATIENCE", 0)
    sizes = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": "50MB"}
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**sizes, **local) as made, distributed.Client(made) as client:
        never = client.submit(abs, 1, resources={"absent": 1})
        with pytest.warns(PerformanceWarning), pytest.raises(RuntimeError, match="--memory-limit"):
            cluster._finished(client, [never])


@pytest.mark.parametrize("fault", ["no weights", "huge"])
def test_a_saved_network_is_checked_before_it_is_built(fault):
    radon = Radon(ParallelBeam(16, 12))
    state = dict(AGTVReconstructor.pretrained(radon).state_dict())
    if fault == "huge":
        state["graph_net.enter.0.bias"] = torch.zeros(1).expand(10**6)
    else:
        state = {key: value for key, value in state.items() if not key.endswith("weight")}
    with pytest.raises(ValueError, match="graph_net"):
        AGTVReconstructor.from_state_dict(radon, state)


def test_muting_one_thread_leaves_the_others_their_warnings():
    with warnings.catch_warnings(record=True, action="always") as caught, muted():
        warn("here", SignedDataWarning)
        (other := threading.Thread(target=warn, args=("there", SignedDataWarning))).start()
        other.join()
    assert [str(each.message) for each in caught] == ["there"]
