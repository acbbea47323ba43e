import pytest


@pytest.fixture(autouse=True)
def _own_state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NFMA_STATE_DIR", str(tmp_path / "state"))
