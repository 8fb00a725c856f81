"""The table of constants in docs/newton.md is the code's."""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

from flowprice_agents.methods import newton as method
from flowprice_solver import central, certificate, newton, screening

PAGE = Path(__file__).parents[2] / "docs" / "newton.md"


def constants(module):
    """Those that the module assigns itself, as ``module.NAME``."""
    prefix = module.__name__.rpartition(".")[2]
    return {
        f"{prefix}.{node.id}": getattr(module, node.id)
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node.id.isupper()
    }


def test_the_table_has_every_constant_with_its_value():
    parts = pkgutil.iter_modules(newton.__path__, f"{newton.__name__}.")
    modules = [method, central, certificate, screening]
    modules += [importlib.import_module(part.name) for part in parts]
    in_code = {name: value for module in modules for name, value in constants(module).items()}
    rows = re.findall(r"^\| `(\w+\.[A-Z_]+)` \| (\S+) \|", PAGE.read_text(), re.MULTILINE)
    assert {name: float(value) for name, value in rows} == in_code
