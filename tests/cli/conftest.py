import pytest

from jaxsynth.cli.town import made_up_town


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working directory that holds the made-up town."""
    monkeypatch.chdir(tmp_path)
    for name, table in made_up_town().items():
        table.to_csv(f"{name}.csv", index=False)
    return tmp_path
