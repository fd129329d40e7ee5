import pytest

from torch_agtv.scans.planning import stages

WITH_ADVICE = "test_calibrating", "test_frames", "test_preparing"


@pytest.fixture(autouse=True)
def _no_trial(request, monkeypatch):
    """The trial of a calibration takes longer than these small scans do, and changes no volume."""
    if request.path.stem not in WITH_ADVICE:
        monkeypatch.setattr(stages, "advice", lambda *_: None)
