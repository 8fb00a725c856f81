import errno
import json

import pytest

from flowprice.cli import main
from flowprice.io import memory, reading
from flowprice_solver import central


def fail_with(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        ImportError("_fblas.so: failed to map segment from shared object"),
        RuntimeError("can't start new thread"),
        ExceptionGroup("tasks", [MemoryError()]),
    ],
)
def test_it_is_one_line_and_exit_code_2(monkeypatch, capsys, error):
    monkeypatch.setattr(central, "solve", fail_with(error))
    assert main(["solve", "paper", "--json"]) == 2
    out, err = capsys.readouterr()
    assert err == f"flowprice: {json.loads(out)['message']}\n"
    assert "out of memory" in err


def test_a_file_that_does_not_fit_is_named(monkeypatch, capsys, tmp_path):
    (tmp_path / "s.json").write_text("{}")
    monkeypatch.setattr(reading, "parse_json", fail_with(MemoryError()))
    assert main(["solve", str(tmp_path / "s.json")]) == 2
    assert capsys.readouterr().err.endswith("s.json: there is not enough memory to read it\n")


def test_a_document_is_refused_before_compiled_code_would_abort_on_it(monkeypatch):
    document = {"flows": {"web": dict.fromkeys(range(200_000), 1.0)}}
    memory.require_room_for(document)
    monkeypatch.setattr(memory, "_BYTES_PER_VALUE", 2**44)
    with pytest.raises(MemoryError):
        memory.require_room_for(document)


def test_another_error_is_not_hidden(monkeypatch):
    monkeypatch.setattr(central, "solve", fail_with(RuntimeError("a bug")))
    with pytest.raises(RuntimeError):
        main(["solve", "paper"])
