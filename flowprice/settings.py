"""Settings given as keyword arguments or flags, which outrank a scenario's own."""

import argparse
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, get_args

from flowprice.documents import validate
from flowprice_protocol.settings import Method, Settings

if TYPE_CHECKING:
    from flowprice.scenario import Scenario


def with_settings(scenario: "Scenario", **changes: object) -> "Scenario":
    """A change to None is no change."""
    given = {name: value for name, value in changes.items() if value is not None}
    if not given:
        return scenario
    settings = scenario.settings.model_dump(exclude_unset=True) | given
    return replace(scenario, settings=validate(settings, Settings, "options"))


def add_settings_arguments(
    parser: argparse.ArgumentParser, names: Iterable[str] = tuple(Settings.model_fields)
) -> None:
    group = parser.add_argument_group("settings (these outrank the scenario's)")
    for name in names:
        field = Settings.model_fields[name]
        if name == "method":
            group.add_argument("--method", choices=get_args(Method), help="default: newton")
            continue
        default = "" if field.default is None else f" Default: {field.default:g}."
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, metavar="X", help=f"{field.description}{default}")


def settings_from(arguments: argparse.Namespace) -> dict[str, object]:
    return {name: getattr(arguments, name, None) for name in Settings.model_fields}
