import pytest

from tests.live.simulated import town
from tests.live.test_serve import saved
from tests.proxies.harness import backends


@pytest.fixture
def scenario(tmp_path):
    """The town, with a back end at each node's address."""
    with backends("abc") as addresses:
        document = town({"x": 100})
        for node, address in addresses.items():
            document["nodes"][node]["address"] = address
        yield saved(document, tmp_path)
