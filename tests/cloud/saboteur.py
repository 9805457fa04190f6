"""A proxy on loopback between workers and their services, which does harm by the roll of a die."""

import http.client
import http.server
import json
import random
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

_SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Reduce your request rate</Message></Error>"
_FOR_REQUESTS = {"503": 0.02, "cut before the request": 0.01, "cut in the answer": 0.01}
_FOR_TASKS = {"lost message": 0.04, "duplicated message": 0.1, "delayed message": 0.1}


class _Proxy(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.roll(_FOR_REQUESTS)
        if fault == "503":
            return self.result(503, [("Content-Type", "application/xml")], _SLOW_DOWN)
        if fault == "cut before the request":
            self.close_connection = True
            return None
        if self.headers.get("X-Amz-Target", "").endswith("SendMessageBatch"):
            status, headers, data = self.send_badly(json.loads(body))
        else:
            status, headers, data = self.forward(body)
        return self.result(status, headers, data, cut=bool(fault))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def forward(self, body):
        upstream = http.client.HTTPConnection(self.server.upstream)
        try:
            headers = {
                key: value
                for key, value in self.headers.items()
                if key.lower() not in ("content-length", "expect")
            }
            upstream.request(self.command, self.path, body, headers)
            response = upstream.getresponse()
            return response.status, response.getheaders(), response.read()
        finally:
            upstream.close()

    def send_badly(self, batch):
        for entry in batch["Entries"]:
            fault = self.server.roll(_FOR_TASKS) if '"task"' in entry["MessageBody"] else None
            sent = entry | {"DelaySeconds": 3} if fault == "delayed message" else entry
            for _ in range({"lost message": 0, "duplicated message": 2}.get(fault, 1)):
                self.forward(json.dumps(batch | {"Entries": [sent]}).encode())
        taken = [
            {"Id": one["Id"], "MessageId": "-", "MD5OfMessageBody": "-"} for one in batch["Entries"]
        ]
        return 200, [], json.dumps({"Successful": taken, "Failed": []}).encode()

    def result(self, status, headers, data, cut=False):
        self.close_connection |= cut
        if cut and not data:
            return
        self.send_response_only(status)
        headers = {key.lower(): value for key, value in headers}
        for name in ("transfer-encoding", "connection"):
            headers.pop(name, None)
        if self.command != "HEAD":
            headers["content-length"] = len(data)
        for key, value in headers.items():
            self.send_header(key, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data[: len(data) // 2] if cut else data)

    def handle(self):
        with suppress(ConnectionError):  # workers are killed in mid-request
            super().handle()


@contextmanager
def sabotaged(endpoint, seed, faults):
    """An endpoint that behaves like `endpoint` but for faults, which it counts in `faults`."""
    die, lock = random.Random(seed), threading.Lock()

    def roll(odds):
        with lock:
            (fault,) = die.choices([*odds, None], [*odds.values(), 1 - sum(odds.values())])
            if odds is _FOR_TASKS:  # a small job must meet every kind too
                fault = next((kind for kind in odds if not faults[kind]), fault)
            faults.update([fault] if fault else [])
            return fault

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Proxy) as server:
        server.upstream, server.roll, server.block_on_close = urlsplit(endpoint).netloc, roll, False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
