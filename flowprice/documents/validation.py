"""Pydantic's findings, as mistakes in a document."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from flowprice.documents.mistakes import Mistake, Place, shown, unknown

Model = TypeVar("Model", bound=BaseModel)


def checked(document: object, model: type[Model]) -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        findings = error.errors(include_url=False)
    # A misspelt key is also a missing one, and the spelling is the news.
    finding = next((each for each in findings if each["type"] == "extra_forbidden"), findings[0])
    place = _place(document, finding["loc"])
    raise Mistake(_cause(finding, model), place)


def _cause(finding: Mapping[str, Any], model: type[BaseModel]) -> str:
    match finding["type"]:
        case "extra_forbidden":
            *parents, key = finding["loc"]
            return unknown("key", key, _keys_at(model, parents))
        case "missing":
            return f"{shown(finding['loc'][-1])} is missing"
        case "value_error" | "assertion_error":
            return str(finding["ctx"]["error"])
        case "model_type" | "dict_type" | "model_attributes_type":
            return f"expected a mapping of keys to values, not {shown(finding['input'])}"
        case "list_type" | "tuple_type":
            return f"expected a list, not {shown(finding['input'])}"
    cause = str(finding["msg"]).split(", unable to")[0].replace("Input should", "must")
    return f"{cause[:1].lower()}{cause[1:]}, not {shown(finding['input'])}"


def _place(document: Any, location: Place) -> Place:
    """The steps of pydantic's location that are in the document; others name union members."""
    place: list[str | int] = []
    for step in location:
        listed = isinstance(document, list | tuple) and step in range(len(document))
        if listed or (isinstance(document, Mapping) and step in document):
            place.append(step)
            document = document[step]
    return tuple(place)


def _keys_at(model: type[BaseModel], location: list[str | int]) -> list[str]:
    fields = _fields(model)
    for step in location:
        if isinstance(step, str) and step in fields:
            inner = _models_in(fields[step])
            fields = {key: kind for each in inner for key, kind in _fields(each).items()}
    return list(fields)


def _fields(model: type[BaseModel]) -> dict[str, object]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
