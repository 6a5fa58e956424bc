import pytest

from diversity_spark.io.formats.text import encoding, records


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file of the given name, and returns its path."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def small_pieces(monkeypatch):
    """Makes a few kilobytes of text as many heads, chunks and splits as gigabytes would."""
    monkeypatch.setattr(records, "SPLIT_BYTES", 2048)
    monkeypatch.setattr(records, "_WINDOW_BYTES", 512)
    monkeypatch.setattr(encoding, "HEAD_BYTES", 256)
    monkeypatch.setattr(encoding, "CHUNK_BYTES", 701)
