import pytest

from flowprice.cli import main
from flowprice.errors import InputError
from flowprice.scenario import load, to_document


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read(tmp_path):
    """Saves text or bytes under a name, and gives the scenario in it as plain values."""

    def save_and_load(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return to_document(load(name, **options))

    return save_and_load


@pytest.fixture
def refusal(read):
    def message(name, content, **options):
        with pytest.raises(InputError) as caught:
            read(name, content, **options)
        return str(caught.value)

    return message


@pytest.fixture
def command(capsys):
    def run(*arguments):
        return main(arguments), *capsys.readouterr()

    return run
