import pytest

from aoi_gym.traces import reading as traces


@pytest.fixture
def read(tmp_path):
    def run(content, *args, **kwargs):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return traces.read_trace(tmp_path / "t", *args, **kwargs)

    return run
