"""What the manual says about the code is current."""

import re
import runpy

import pytest

import flowprice
import flowprice.methods
from flowprice_protocol.routes import KINDS
from tests.docs.pages import PAGES, ROOT, blocks

_FOLDERS = "agents|benchmarks|broker|deploy|docs|examples|flowprice|protocol|solver|tests|\\.ci"
# Topics also begin with flowprice/, and continue with the protocol's version.
_PATH = re.compile(rf"(?<![\w./-])(?:{_FOLDERS})/(?!v1/)[\w./-]*")


def page(name):
    return (ROOT / "docs" / name).read_text()


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_every_path_that_a_page_names_exists(path):
    named = {name.rstrip(".") for name in _PATH.findall(path.read_text())}
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_architecture_names_every_folder_of_the_two_large_packages():
    markers = [*ROOT.glob("flowprice/*/__init__.py"), *ROOT.glob("agents/*/*/__init__.py")]
    rows = re.findall(r"^\| `(\S+/\S+)/` \|", page("architecture.md"), re.MULTILINE)
    assert set(rows) == {str(marker.parent.relative_to(ROOT)) for marker in markers}


def test_the_diagram_of_a_round_is_current():
    drawn = runpy.run_path(str(ROOT / "docs/images/round.py"))["draw"]()
    assert drawn == page("images/round.svg"), "run python docs/images/round.py"


def test_the_api_reference_has_exactly_the_public_names():
    listed = re.findall(r"^::: flowprice\.(\S+)$", page("api.md"), re.MULTILINE)
    for_methods = [f"methods.{name}" for name in flowprice.methods.__all__]
    assert sorted(listed) == sorted([*flowprice.__all__, *for_methods])


def test_the_page_on_methods_builds_the_example():
    shown = "".join(blocks(page("own-method.md"), "python"))
    example = (ROOT / "examples/methods/projected_gradient.py").read_text()
    assert shown.split() == example.partition("\n")[2].split()


def test_the_glossary_has_every_message_whose_wire_name_differs():
    rows = {
        f"| `{message.__name__}` | `{kind}` |"
        for kind, message in KINDS.items()
        if message.__name__.lower() != kind
    }
    assert rows <= set(page("glossary.md").splitlines())
