"""A loopback server that behaves as Socrata documents."""

import csv
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pandas as pd


class Socrata(BaseHTTPRequestHandler):
    def do_GET(self):
        portal, query = self.server, dict(parse_qsl(urlsplit(self.path).query))
        portal.asked.append(query | {"token": self.headers["X-App-Token"]})
        site, low, high = re.fullmatch(
            r"location='(.+)' AND vehicle_id >= (\d+) AND vehicle_id <= (\d+)", query["$where"]
        ).groups()
        rows = portal.rows
        rows = rows[(rows.location == site) & rows.vehicle_id.between(int(low), int(high))]
        if query.get("$select") == "count(*)":
            rows, fault = pd.DataFrame({"count": [len(rows)]}), None
        else:
            rows = rows.sample(frac=1, random_state=len(portal.asked))
            if "$order" in query:
                rows = rows.sort_values(query["$order"].split(","))
            rows = rows[int(query.get("$offset", 0)) : portal.withheld_from]
            rows = rows.head(min(int(query.get("$limit", 1000)), portal.cap))
            fault = portal.faults.pop(0) if portal.faults else None
        if fault == "silent":
            self.rfile.read(1)  # It returns once the client has given up.
            return
        body = rows.to_csv(index=False, quoting=csv.QUOTE_ALL).encode()
        self.send_response(fault if isinstance(fault, int) else 200)
        if fault == 400:
            body = b'{"error": true, "message": "No such column: local_y"}'
        if fault == 302:
            self.send_header("Location", f"{portal.url}/moved{self.path}")
        if fault == 429:
            self.send_header("Retry-After", "7")
        if fault != "cut unannounced":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:-4] if str(fault).startswith("cut") else body)

    def log_message(self, *arguments):
        pass


@contextmanager
def portal_with(few):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Socrata)
    rows = pd.concat([few, few[:50], few.assign(Location="i-80")])
    server.rows, server.asked, server.faults, server.cap = (
        rows.rename(columns=str.lower),
        [],
        [],
        1200,
    )
    server.withheld_from = None
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()
