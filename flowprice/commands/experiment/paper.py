"""``flowprice experiment paper``: regenerate the paper's results, and set them beside it."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

from flowprice.commands.experiment.windowed import (
    add_experiment_arguments,
    carrier_from,
    give_up,
    interrupt_on_termination,
    show_progress,
)
from flowprice.display import check_outputs, printable, warn
from flowprice.errors import ExitCode, InputError
from flowprice.reproduction.regenerate import (
    FIGURES,
    PAGE,
    Bundle,
    Reproduction,
    reproduce,
    write_bundle,
)
from flowprice.reproduction.windowed import ExperimentError
from flowprice_lab.windowed.text import bullet, table

_FOLDER = "paper-results"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", default=_FOLDER, metavar="DIR", help=f"the folder (default: {_FOLDER})"
    )
    parser.add_argument("--json", action="store_true", help="print the comparison as JSON")
    add_experiment_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    folder = Path(arguments.output)
    check_outputs(argparse.Namespace(output=folder / PAGE))
    interrupt_on_termination()
    try:
        reproduction = reproduce(
            carrier_from(arguments), arguments.seed, arguments.seeds, show_progress
        )
        show_progress("figures")
        bundle, unwritten = _written(reproduction, folder)
    except ExperimentError as error:
        return give_up(error, arguments)
    finally:
        show_progress("")
    if arguments.json:
        print(json.dumps(reproduction.to_document() | _files(bundle), indent=2))
    else:
        print("\n".join(_lines(reproduction, bundle, folder)))
    if problem := unwritten or bundle.hint:
        warn(problem)
    if reproduction.differing or not reproduction.verified:
        return ExitCode.NOT_OPTIMAL
    return ExitCode.BAD_INPUT if unwritten else ExitCode.OPTIMAL


def _written(reproduction: Reproduction, folder: Path) -> tuple[Bundle, str | None]:
    """A file that cannot be written must not cost the table too."""
    try:
        return write_bundle(reproduction, folder), None
    except InputError as error:
        return Bundle([]), str(error)


def _files(bundle: Bundle) -> dict[str, object]:
    return {
        "data": list(map(str, bundle.data)),
        "page": bundle.page and str(bundle.page),
        "figures": list(map(str, bundle.figures)),
    }


def _lines(reproduction: Reproduction, bundle: Bundle, folder: Path) -> Iterator[str]:
    rows: list[list[str]] = []
    for part in reproduction.parts:
        rows += [[part, "paper", "ours", "agrees", "test"], *reproduction.cells(part), [""] * 5]
    yield from table(rows, text_columns=(0, 4))
    for note in reproduction.notes:
        yield from bullet(note)
    yield ""
    yield reproduction.headline
    if bundle.data:
        yield printable(f"Wrote {', '.join(path.name for path in bundle.data)} in {folder}")
    if bundle.page:
        count = len({path.stem for path in bundle.figures})
        yield printable(
            f"Wrote {bundle.page}, and {count} figures as SVG and PNG in {folder / FIGURES}"
        )
