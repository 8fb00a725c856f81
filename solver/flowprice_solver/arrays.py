"""Array types and the small helpers that the solver shares."""

import operator
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from itertools import islice

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]


def row_dots(left: Floats, right: Floats) -> Floats:
    """The dot product of each pair of rows. ``right`` may be one row for all."""
    dots: Floats = np.vecdot(left, right)
    return dots


def column_dots(left: Floats, right: Floats) -> Floats:
    """The dot product of each pair of columns."""
    dots: Floats = np.einsum("ij,ij->j", left, right)
    return dots


def row_sums(values: Floats) -> Floats:
    """A product with ones is twice as fast as ``sum`` on short rows."""
    return values @ _ones(values.shape[1])


def column_sums(values: Floats) -> Floats:
    return _ones(len(values)) @ values


@lru_cache(maxsize=16)
def _ones(size: int) -> Floats:
    return np.ones(size)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """``top / bottom``, and 0 where ``bottom`` is 0."""
    quotient: Floats = top / np.where(bottom == 0, np.inf, bottom)
    return quotient


def total(terms: Iterable[Floats]) -> Floats:
    """The sum from first to last: a fixed order gives the same bits on every transport."""
    return reduce(operator.add, terms)


def joined(blocks: Sequence[Floats]) -> Floats:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def added(numbers: Iterable[float]) -> float:
    """The sum from first to last. The built-in one rounds differently from Python 3.12 on."""
    result = 0.0
    for number in numbers:
        result += number
    return result


def sparse_rows(
    sources: Sequence[str], nodes: Sequence[str], values: Floats
) -> dict[str, dict[str, float]]:
    """Only what is not zero, so that equal splits compare equal."""
    rows, columns = np.nonzero(values)
    entries = zip(
        map(nodes.__getitem__, columns.tolist()), values[rows, columns].tolist(), strict=True
    )
    counts = zip(sources, np.bincount(rows, minlength=len(sources)).tolist(), strict=True)
    return {source: dict(islice(entries, count)) for source, count in counts if count}
