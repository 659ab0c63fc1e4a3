"""Makes the objects that the description's examples name, in the state that an operation needs to succeed."""

import base64
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import requests

PASSWORD = "correct horse"
APP = "/v2/apps/PurchaseHistory"
STREAM = "/v2/streams/purchaseStream"
PROGRAMS = {
    "flows": "PurchaseFlow",
    "procedures": "PurchaseProcedure",
    "services": "CatalogLookupService",
    "workflows": "PurchaseHistoryWorkflow",
    "mapreduce": "PurchaseHistoryBuilder",
}
SLOW_QUERY = "SELECT count(*) FROM (SELECT unnest(range(1000000)) a) x, (SELECT unnest(range(100000)) b) y WHERE a < b"

# The values that the server made up, by the name of the variable, header or member that takes each.
Names = dict[str, str]


def basic(user: str) -> str:
    return "Basic " + base64.b64encode(f"{user}:{PASSWORD}".encode()).decode()


def wait_until(what: str, probe: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not probe():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.01)


class World:
    def __init__(self, url: str) -> None:
        self.url = url
        self.session = requests.Session()
        self.session.headers["Authorization"] = basic("root")
        self.authorization = "Bearer " + self.get("/token")["access_token"]
        self.session.headers["Authorization"] = self.authorization
        self.document = self.get("/openapi.json")
        self.ohara_ids: Names = {}
        self.query: str | None = None

    def send(self, method: str, path: str, body: Any = None, *, may: tuple[int, ...] = (), **more: Any) -> Any:
        """`may` lists the failure statuses that are harmless. For those it returns None."""
        response = self.session.request(method, self.url + path, json=body, timeout=60, **more)
        if response.status_code in may:
            return None
        if not response.ok:
            raise RuntimeError(f"{method} {path} answered {response.status_code}: {response.text}")
        return response.json() if "json" in response.headers.get("Content-Type", "") else response.text

    def get(self, path: str, *, may: tuple[int, ...] = ()) -> Any:
        return self.send("GET", path, may=may)

    def example(self, method: str, path: str) -> Any:
        return next(iter(self.document["paths"][path][method]["requestBody"]["content"].values()))["example"]

    def prepare(self, operation: str, tag: str, path: str) -> Names:
        if "/v0/" in path:
            return self.ohara(operation, path)
        if tag == "Accounts":
            return self.accounts(operation)
        if tag == "Registry":
            return self.registry(operation)
        if tag in ("Kiji", "Namespaces"):
            self.send("PUT", "/v3/namespaces/team")
            table = "/v1/instances/team/tables/users"
            if self.get(table, may=(404,)) is None:
                self.send("PUT", table, self.example("put", "/v1/instances/{tenant}/tables/{table}"))
            self.send("POST", f"{table}/rows", self.example("post", "/v1/instances/{tenant}/tables/{table}/rows"))
            return {}
        if tag == "Materialized views":
            return self.materialized_view()
        if "{topic}" in path:
            return {"topic": self.ohara(operation, "/topics")["id"]}
        self.programs(operation, path)
        return self.data(operation, tag, path)

    def programs(self, operation: str, path: str) -> None:
        if self.get(APP, may=(404,)) is None:
            # Twice, so that there is a version to roll back to.
            for _ in range(2):
                self.send("PUT", APP, data=Path(__file__).with_name("app.js").read_bytes())
        self.send("PUT", STREAM)
        self.send("PUT", "/v2/tables/prices", may=(409,))
        own = [kind for kind in PROGRAMS if f"/{kind}/{{program}}" in path]
        if re.match("delete(All|App|Stream|Dataset)|createDataset|rollBack", operation):
            self.stop(list(PROGRAMS))
            self.clear_ohara()
            self.sql("DROP MATERIALIZED VIEW IF EXISTS revenue")
        elif re.match("start|seekFlow|clear(Flow|Timers|Windows)", operation):
            self.stop(own)
        elif own in (["mapreduce"], ["workflows"]):
            if re.match("stop|getWorkflowStep", operation):
                self.stop(own)
                self.send("POST", f"{APP}/{own[0]}/{PROGRAMS[own[0]]}/start", {"holdMs": 300})
        else:
            for kind in own:
                self.send("POST", f"{APP}/{kind}/{PROGRAMS[kind]}/start", may=(409,))
        if operation.startswith("getWorkflowStep"):
            wait_until("a step", lambda: self.get(f"{APP}/workflows/PurchaseHistoryWorkflow/current", may=(404,)))
        if change := re.match("(suspend|resume)Schedule", operation):
            opposite = "resume" if change[1] == "suspend" else "suspend"
            self.send("POST", f"{APP}/workflows/PurchaseHistoryWorkflow/schedules/DailySchedule/{opposite}", may=(409,))

    def stop(self, kinds: list[str]) -> None:
        for kind in kinds:
            self.send("POST", f"{APP}/{kind}/{PROGRAMS[kind]}/stop", may=(409,))

    def data(self, operation: str, tag: str, path: str) -> Names:
        if tag in ("Consumers", "Streams", "SQL"):
            self.send("POST", STREAM, data="joe bought 3 apples for $2")
        if "/views" in path:
            self.send("PUT", f"{STREAM}/views/lines", {"format": "text"})
        if operation.startswith("createDataset"):
            self.send("DELETE", "/v2/data/datasets/prices")
        if tag == "Tables":
            self.send("PUT", "/v2/tables/prices/rows/apple", {"price": "2"})
        if tag in ("Dead letters", "Lineage"):
            letters = f"{APP}/flows/PurchaseFlow/flowlets/reader/dead-letters"
            if not self.get(letters):
                self.send("POST", f"{APP}/flows/PurchaseFlow/start", may=(409,))
                self.send("POST", f"{STREAM}/batch", data="good\nbad")
                wait_until("a dead letter", lambda: self.get(letters))
        if "/windows" in path:
            return {"flowlet": "totals"}
        if tag == "Consumers":
            group = self.send("POST", f"{STREAM}/consumer-id")
            return {"consumer": group, "X-Continuity-ConsumerId": group}
        return {"handle": self.submit(operation)} if "{handle}" in path else {}

    def submit(self, operation: str) -> str:
        if self.query:
            self.send("POST", f"{self.query}/cancel", may=(400, 404, 409))
        is_slow = operation.startswith("cancel")
        body = {"query": SLOW_QUERY} if is_slow else self.example("post", "/v2/data/queries")
        handle: str = self.send("POST", "/v2/data/queries", body)["handle"]
        self.query = query = f"/v2/data/queries/{handle}"
        wait_until("a query", lambda: is_slow or self.get(query)["status"] == "FINISHED")
        return handle

    def sql(self, statement: str) -> None:
        query = "/v2/data/queries/" + self.send("POST", "/v2/data/queries", {"query": statement})["handle"]
        wait_until(statement, lambda: self.get(query)["status"] not in ("PENDING", "RUNNING"))
        if (status := self.get(query))["status"] != "FINISHED":
            raise RuntimeError(f"{statement} ended as {status}")
        self.send("DELETE", query)

    def materialized_view(self) -> Names:
        """Leaves `revenue` running, with a row and a dead letter. It reads a stream that no other example names."""
        view = "/v2/data/views/revenue"
        if self.get(view, may=(404,)) is None:
            self.sql("CREATE STREAM IF NOT EXISTS sales (amount BIGINT)")
            self.sql("CREATE MATERIALIZED VIEW revenue AS SELECT sum(amount) AS total FROM sales")
        self.send("POST", f"{view}/start")
        self.send("POST", "/v2/streams/sales/batch", data='{"amount": 2}\nbad')
        self.sql("FLUSH")
        return {}

    def accounts(self, operation: str) -> Names:
        user = "/v3/users/ada"
        # Failed log-ins are generated too, after which the server may refuse all for a minute.
        if operation.startswith("log") or self.get(user, may=(404,)) is None:
            self.send("PUT", user, self.example("put", "/v3/users/{user}"))
        if operation == "logOut":
            token = self.send("GET", "/token", headers={"Authorization": basic("ada")}, may=(429,))
            return {"Authorization": "Bearer " + (token["access_token"] if token else "none")}
        if operation in ("logIn", "logInExtended"):
            return {"Authorization": basic("ada")}
        key = self.send("POST", f"{user}/keys", may=(409,))
        return {"key": key["id"]} if key else {}

    def registry(self, operation: str) -> Names:
        self.send("PUT", "/configuration/port", {"value": "5432"})
        self.send("DELETE", "/services/db1", may=(404,))
        if operation.startswith("registerService"):
            return {}
        return {"token": self.send("POST", "/services", self.example("post", "/services"))["token"]}

    def clear_ohara(self) -> None:
        for kind in ("connectors", "stream", "pipelines", "topics"):
            for found in self.get(f"/v0/{kind}"):
                if "state" in found:
                    self.send("PUT", f"/v0/{kind}/{found['id']}/stop")
                self.send("DELETE", f"/v0/{kind}/{found['id']}")
        self.ohara_ids = {}

    def make_ohara(self) -> None:
        """Leaves one connector, which reaches nothing outside the server."""
        self.clear_ohara()
        self.send("PUT", "/v2/tables/sunk")
        orders, cleaned = (self.send("POST", "/v0/topics", {"name": name})["id"] for name in ("orders", "cleaned"))
        self.send("POST", f"/v0/topics/{orders}/events", [{"item": "apple"}, {"price": 2}])
        sink = {"connector.class": "dataset-sink", "dataset.name": "sunk", "dataset.key.column": "item"}
        connector = self.send("POST", "/v0/connectors", {**sink, "topics": [orders]})["id"]
        pipeline = self.send("POST", "/v0/pipelines", {"name": "shop"})["id"]
        form = self.example("post", "/v0/stream/jars/{id}")
        app = self.send("POST", f"/v0/stream/jars/{pipeline}", files=form)[0]["id"]
        self.send("PUT", f"/v0/stream/{app}", {"fromTopics": [orders], "toTopics": [cleaned]})
        self.send("PUT", f"/v0/pipelines/{pipeline}", {"flows": [{"from": orders, "to": [connector, app]}]})
        self.ohara_ids = {"topics": orders, "connectors": connector, "pipelines": pipeline, "stream": app}

    def ohara(self, operation: str, path: str) -> Names:
        kind = path.split("/v0")[-1].split("/")[1]
        if kind in ("ftp", "hdfs", "jdbc"):
            return {"id": self.send("POST", f"/v0/{kind}", self.example("post", f"/v0/{kind}"))["id"]}
        if kind not in ("topics", "connectors", "pipelines", "stream"):
            return {}
        if not (self.ohara_ids and re.match("get|list", operation)):
            self.make_ohara()
        ids = self.ohara_ids
        if not re.match("get|list", operation):
            self.ohara_ids = {}
        if re.match("pause|resume|stop|.*DeadLetters", operation):
            self.send("PUT", f"/v0/pipelines/{ids['pipelines']}/start")
        if "DeadLetters" in operation:
            wait_until("a dead letter", lambda: self.get(f"/v0/connectors/{ids['connectors']}/dead-letters"))
        if operation.startswith("createStreamApp"):
            self.send("DELETE", f"/v0/stream/{ids['stream']}")
        return {"id": ids["pipelines" if re.match("upload|listStreamAppUploads", operation) else kind]}
