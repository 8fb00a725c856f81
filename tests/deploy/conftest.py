"""The images, built once from a copy of the repository."""

import os
import secrets
import shutil

import pytest

from flowprice.deploy.images import AGENT_SUFFIX, BASE, BROKER_SUFFIX, source_tree
from tests.deploy.engine import Project, docker
from tests.deploy.samples import REPOSITORY


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """What a fresh clone has for ``docker compose up``."""
    folder = tmp_path_factory.mktemp("clone")
    for name, content in source_tree().items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    for name in ("docker-compose.yml", ".dockerignore"):
        shutil.copy(REPOSITORY / name, folder)
    shutil.copytree(REPOSITORY / "deploy/paper", folder / "deploy/paper")
    return folder


@pytest.fixture(scope="session")
def tag(clone):
    """The images' tag. $FLOWPRICE_TEST_TAG names images that are already built."""
    if docker("version", check=False).returncode:
        pytest.skip("no Docker engine answers")
    if built := os.environ.get("FLOWPRICE_TEST_TAG"):
        yield built
        return
    base = os.environ.get("FLOWPRICE_BASE", BASE)
    if docker("image", "inspect", base, check=False).returncode:
        pytest.skip(f"the base image is missing: docker pull {base}, or deploy/offline-base")
    tag = f"test-{secrets.token_hex(4)}"
    try:
        Project(clone, tag).compose("build", "--parallel")
        yield tag
    finally:
        # The layers stay, for the next build.
        images = (f"flowprice{suffix}:{tag}" for suffix in ("", AGENT_SUFFIX, BROKER_SUFFIX))
        docker("rmi", "--no-prune", *images, check=False)
