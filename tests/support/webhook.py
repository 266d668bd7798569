"""A real webhook for Apprise's json:// addresses, which writes each notice to a file.

python webhook.py HOST PORT      It answers 503 while the file webhook.down exists.
It also stands in for an ntfy server, which always answers 503 for the topic "refused".
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

SECRET = "s3cr3t-t0ken"
PORT = 8099


def address(host):
    return f"json://user:{SECRET}@{host}:{PORT}/{SECRET}"


def command(host):
    return [sys.executable, __file__, host, PORT]


def notices(title=""):
    """Those so far whose title has these words."""
    file = Path("webhook.notices")
    lines = file.read_text().splitlines() if file.exists() else []
    return [notice for notice in map(json.loads, lines) if title in notice["title"]]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        is_down = Path("webhook.down").exists() or b'"topic": "refused"' in body
        with Path("webhook.refused" if is_down else "webhook.notices").open("ab") as file:
            file.write(body + b"\n")
        self.send_response(503 if is_down else 200)
        self.end_headers()

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    ThreadingHTTPServer((sys.argv[1], int(sys.argv[2])), Handler).serve_forever()
