"""An operation's examples with one value at a time made extreme. The rest is valid, so it gets past the parser."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

NUMBERS = [0, -1, 2**31, 2**32, 2**63 - 1, 2**63, 2**64 - 1]
# The long ones pass the limits of a key, and then of the store. The last is cut within a character at any even length.
TEXTS = ["", "\0", "%ff/\n", "ab" * 8200, "ab" * 31000, "a" + "é" * 300]
PLACES = {"path": "path_parameters", "query": "query", "header": "headers"}


def extremes(schema: Any) -> list[Any]:
    kind = schema.get("type", "")
    return NUMBERS if "integer" in kind else TEXTS if "string" in kind and "enum" not in schema else []


def variants(value: Any) -> Iterator[Any]:
    """Copies of a JSON value, each with one number, text or key replaced."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from ({**value, key: variant} for variant in variants(inner))
        for key, inner in list(value.items())[:1]:
            yield from ({**value, text: inner} for text in TEXTS)
    elif isinstance(value, list):
        yield from ([variant, *value[1:]] for first in value[:1] for variant in variants(first))
    elif not isinstance(value, bool):
        yield from NUMBERS if isinstance(value, int) else TEXTS


def requests(document: Any, described: Any) -> Iterator[tuple[str | None, dict[str, Any]]]:
    """The parts of each request, and the name of its extreme parameter if that is where it differs."""
    usual: dict[str, Any] = {place: {} for place in PLACES.values()}
    for known in described["parameters"]:
        if "example" in known:
            example = known["example"]
            usual[PLACES[known["in"]]].update(example if isinstance(example, dict) else {known["name"]: str(example)})
    for media_type, content in described.get("requestBody", {}).get("content", {}).items():
        usual.update(media_type=media_type, body=content["example"])
        schema = content["schema"]
        if "$ref" in schema:
            schema = document["components"]["schemas"][schema["$ref"].split("/")[-1]]
        bodies = list(variants(content["example"]))
        for name, member in schema.get("properties", {}).items():
            if name not in content["example"]:
                for value in extremes(member):
                    bodies += [{**content["example"], name: value}, {name: value}]
        yield from ((None, {**usual, "body": body}) for body in bodies)
    for known in described["parameters"]:
        name, place = known["name"], PLACES[known["in"]]
        # A pattern that fails is the same refusal on every route.
        for text in map(
            str, [] if known["in"] == "path" and "pattern" in known["schema"] else extremes(known["schema"])
        ):
            if place == "query" or text:
                yield name, {**usual, place: {**usual[place], name: text if place == "query" else quote(text, safe="")}}
