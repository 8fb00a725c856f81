"""What a container does before it runs its command."""

from flowprice.deploy.entry import rename_previous
from tests.deploy.samples import files_in


def test_an_earlier_runs_files_are_renamed(tmp_path):
    (tmp_path / "result.json").write_text("new")
    (tmp_path / "previous-result.json").write_text("old")
    rename_previous([tmp_path / "result.json", tmp_path / "trace.jsonl"])
    assert files_in(tmp_path) == {"previous-result.json": b"new"}
