"""Runs Schemathesis against a throw-away server. `scripts/test-api` says what is tested, and what is left out."""

import copy
import json
import os
import random
import re
import reprlib
import signal
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import chdir, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any, Literal

import edges
import requests
import schemathesis
from openapi_spec_validator import validate
from schemathesis.cli import schemathesis as command
from world import PASSWORD, Names, World

SEED = int(os.environ.get("API_SEED", "1"))
CASES = os.environ.get("API_CASES", "8")
IS_THOROUGH = bool(os.environ.get("API_THOROUGH"))
ONLY = os.environ.get("API_ONLY", ".")

SHORT = reprlib.Repr()
LEFT_OUT = "^tail|InNamespace$"
NEVER_SENT = "ExternalBroker|TopicDeadLetters|flushNode"
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# Ids are never taken from replies, so that a generated connector can't be named later.
CONFIG = """
max-stream-events = 1
request-timeout = 30
continue-on-failure = true
suppress-health-check = ["all"]
warnings = false
generation = { no-shrink = true, database = "none", with-security-parameters = false }
cache.enabled = false
phases.examples = { fill-missing = true, extra-data-sources.responses = false }
phases.coverage = { unexpected-methods = [], extra-data-sources.responses = false }
phases.fuzzing.extra-data-sources.responses = false
"""
# How often one variable of a path stays as it was generated. The others name real objects, or nearly all would be 404.
GENERATED_PATH_SHARE = 0.3
# The longest wait of each long poll, and the wait that is sent for any up to that.
WAITS = {"waitMs": (60_000, 1), "wait": (60, 0)}


class Target(BaseHTTPRequestHandler):
    """Accepts what is promoted to it, so a 502 is a fault."""

    def do_PUT(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        """Keeps quiet."""


class Guide:
    """Points each request at real objects, and keeps it from making the server reach anything else."""

    def __init__(self, world: World, target: str) -> None:
        self.world, self.target = world, target
        self.random = random.Random(SEED)
        self.stage: Literal["examples", "generated", "edges"] = "examples"
        self.extreme: str | None = None
        self.prepared_for: str | None = None
        self.names: Names = {}
        self.statuses: Counter[int] = Counter()
        self.last_refusals: dict[str, str] = {}
        self.unknown_parameters: set[str] = set()
        self.succeeded: set[str] = set()

    def before_call(self, context: Any, case: Any, kwargs: dict[str, Any]) -> None:
        described, path = case.operation.definition.raw, case.operation.path
        operation = described["operationId"]
        starts_connectors = re.search("/v0/(connectors|pipelines)/.*/(start|resume)$", path)
        if self.prepared_for != operation or starts_connectors:
            self.names = self.world.prepare(operation, described["tags"][0], path)
            self.prepared_for = operation

        examples = {known["name"]: known["example"] for known in described["parameters"] if known["in"] == "path"}
        kept = self.extreme
        if self.stage == "generated" and examples and self.random.random() < GENERATED_PATH_SHARE:
            kept = self.random.choice(list(examples))
        for name, example in examples.items():
            if name != kept or starts_connectors:
                case.path_parameters[name] = self.names.get(name, example)
        case.headers["Authorization"] = self.names.get("Authorization", self.world.authorization)
        kwargs["allow_redirects"] = False
        if self.stage == "examples":
            # Schemathesis makes up the parameters without an example, and they need not fit the others.
            for known in described["parameters"]:
                if known["in"] == "query" and "example" not in known:
                    case.query.pop(known["name"], None)
        if self.stage == "examples" or self.random.random() < 0.5:
            if operation.startswith("dequeue"):
                case.headers["X-Continuity-ConsumerId"] = self.names["X-Continuity-ConsumerId"]
            if operation.startswith("sendHeartbeat"):
                case.body = {"token": self.names["token"]}

        if path.endswith("/promote"):
            case.body, case.media_type = {"hostname": self.target}, "application/json"
        for name, (longest, short) in WAITS.items():
            given = case.query.get(name) if isinstance(case.query, dict) else None
            if any(int(digits) <= longest for digits in re.findall("[0-9]{1,30}", str(given))):
                case.query[name] = short

    def after_call(self, context: Any, case: Any, response: Any) -> None:
        operation = case.operation.definition.raw["operationId"]
        self.statuses[response.status_code] += 1
        if response.status_code >= 400:
            for known in case.operation.definition.raw["parameters"]:
                if (
                    known["in"] == "query"
                    and f"unknown parameter {json.dumps(known['name'])}".encode() in response.content
                ):
                    self.unknown_parameters.add(f"{operation} does not take the parameter {known['name']}")
            self.last_refusals[operation] = f"{response.status_code} {response.content[:300]!r}"
            return
        self.succeeded.add(operation)
        if case.method.upper() != "GET" and not re.match(
            "update|send(Event|Batch|Rows)|call|.*Service(Path|Root)", operation
        ):
            self.prepared_for = None


def within(value: Any) -> Iterable[Any]:
    return value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()


def close_replies(document: Any) -> None:
    """Makes a member of a reply that is not described a fault. The server's own document allows for new ones."""

    def close(value: Any) -> None:
        if isinstance(value, dict):
            if "$ref" in value:
                _, _, kind, name = value["$ref"].split("/")
                close(document["components"][kind][name])
            if value.get("type") == "object" and "properties" in value:
                value.setdefault("additionalProperties", False)
        for inner in within(value):
            close(inner)

    for methods in document["paths"].values():
        close([described["responses"] for described in methods.values()])


def bound_integers(value: Any) -> None:
    """Gives each integer the largest maximum that the server parses, which Schemathesis then tries."""
    if isinstance(value, dict) and value.get("type") in ("integer", ["integer", "null"]):
        value.setdefault("maximum", 2**64 - 1)
    for inner in within(value):
        bound_integers(inner)


@contextmanager
def serve(binary: str) -> Iterator[str]:
    data = ["--data-dir", "data"]
    add_root = [binary, "user", "add", "root", "--role", "admin", "--password-stdin", *data]
    subprocess.run(add_root, input=PASSWORD.encode(), stdout=subprocess.DEVNULL, env={}, check=True)
    flags = ["--port", "0", "--secure", "--log-level", "error", "--queries-open-max", "100000"]
    start = [binary, "serve", *data, *flags]
    with (
        open("log", "w") as log,
        subprocess.Popen(start, stdout=subprocess.PIPE, stderr=log, text=True, env={}) as server,
    ):
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline() if server.stdout else "")
            if not address:
                raise RuntimeError("the server did not start")
            yield address[0]
        finally:
            server.kill()
            for line in Path("log").read_text(errors="replace").splitlines():
                if not re.search("makes a dead letter|Request parse error", line):
                    print("The server logged:", line)


def passes(url: str, *options: str) -> bool:
    arguments = ["--config-file", "config.toml", "run", "openapi.json", "--url", url, "--workers", "1"]
    arguments += ["--checks", CHECKS, "--seed", str(SEED), "--include-operation-id-regex", ONLY, *options]
    try:
        command.main(arguments)
    except SystemExit as end:
        return not end.code


def survives_edges(guide: Guide) -> bool:
    guide.stage, is_good = "edges", True
    schema = schemathesis.openapi.from_path("openapi.json")
    for path, methods in guide.world.document["paths"].items():
        for method, described in methods.items():
            if re.search(ONLY, described["operationId"]) and not re.search(LEFT_OUT, described["operationId"]):
                for name, parts in edges.requests(guide.world.document, described):
                    guide.extreme = name
                    try:
                        response = schema[path][method].Case(**copy.deepcopy(parts)).call(guide.world.url, timeout=30)
                        fault = response.status_code >= 500 and f"{response.status_code} {response.content[:300]!r}"
                    except requests.RequestException as error:
                        fault = type(error).__name__
                    if fault:
                        print(f"{method.upper()} {path} with {SHORT.repr(parts)}: {fault}")
                        is_good = False
    return is_good


def test(url: str, target: str) -> bool:
    world = World(url)
    validate(world.document)
    close_replies(world.document)
    bound_integers(world.document)
    for path, methods in world.document["paths"].items():
        if path.endswith("/promote"):
            del methods["post"]["requestBody"]
        for method in [method for method in methods if re.search(NEVER_SENT, methods[method]["operationId"])]:
            del methods[method]
    Path("openapi.json").write_text(json.dumps(world.document))
    Path("config.toml").write_text(CONFIG)
    guide = Guide(world, target)
    schemathesis.hook("before_call")(lambda context, case, kwargs: guide.before_call(context, case, kwargs))
    schemathesis.hook("after_call")(lambda context, case, response: guide.after_call(context, case, response))

    is_good = passes(url, "--phases", "examples")
    ids = [described["operationId"] for methods in world.document["paths"].values() for described in methods.values()]
    ids = [operation for operation in ids if re.search(ONLY, operation)]
    for operation in sorted(set(ids) - guide.succeeded):
        print(f"The example of {operation} does not work: {guide.last_refusals.get(operation, 'it was not sent')}")
        is_good = False
    examples = guide.statuses.total()

    guide.stage = "generated"
    guide.statuses.clear()
    if int(CASES):
        phases = "coverage,fuzzing" if IS_THOROUGH else "fuzzing"
        is_good &= passes(url, "--phases", phases, "--max-examples", CASES, "--exclude-operation-id-regex", LEFT_OUT)
    generated = guide.statuses.total()
    if IS_THOROUGH:
        is_good &= survives_edges(guide)
    for complaint in sorted(guide.unknown_parameters):
        print(complaint)
        is_good = False
    extreme = guide.statuses.total() - generated
    print(f"{len(ids)} operations: {examples} examples, {generated} generated and {extreme} extreme requests.")
    print(f"By status, without the examples: {dict(sorted(guide.statuses.items()))}")
    return is_good


def main(binary: str) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.environ["no_proxy"] = "127.0.0.1"
    target = HTTPServer(("127.0.0.1", 0), Target)
    threading.Thread(target=target.serve_forever, daemon=True).start()
    with tempfile.TemporaryDirectory() as work, chdir(work), serve(binary) as url:
        return 0 if test(url, f"127.0.0.1:{target.server_port}") else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
