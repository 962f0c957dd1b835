import pytest


@pytest.fixture
def saved(tmp_path):
    def save(content, name="input.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(params=["cell by cell", "in bulk, in small blocks"])
def either_way(request, monkeypatch):
    """Send a small file down the path that a large one takes, as well as down its own."""
    if request.param != "cell by cell":
        monkeypatch.setattr("leastbias.readers._tables.from_text.FEWEST_IN_BULK", 0)
        monkeypatch.setattr("leastbias.readers._files.input_file.BLOCK_BYTES", 400)
