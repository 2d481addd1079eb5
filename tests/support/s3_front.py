"""A stand-in for the habits of other S3 servers and links: on loopback, in front of the real one."""

import http.client
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


def error(status, code):
    return status, f"<Error><Code>{code}</Code></Error>".encode()


class PublicModel(ThreadingHTTPServer):
    """It also serves as a proxy. `requests` lists method and target of each.

    `before(method, target, body)` may give a status and body instead of the server's, and `after(method, status)` in
    place of them. Uploads are taken at `rate` bytes a second.
    """

    daemon_threads = True

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.requests, self.rate = urlsplit(upstream).netloc, [], None
        self.before = self.after = lambda *_: None
        self.url = f"http://127.0.0.1:{self.server_port}"


class _Handler(BaseHTTPRequestHandler):
    def forward(self):
        front, length = self.server, int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        time.sleep(length / front.rate if front.rate else 0)
        target = urlsplit(self.path)._replace(scheme="", netloc="").geturl()
        front.requests.append((self.command, target))

        headers = []
        if not (answer := front.before(self.command, target, body)):
            connection = http.client.HTTPConnection(front.upstream)
            connection.request(self.command, target, body, dict(self.headers))  # with the host that was signed
            reply = connection.getresponse()
            headers = [pair for pair in reply.getheaders() if pair[0] not in ("Content-Length", "Transfer-Encoding")]
            answer = front.after(self.command, reply.status) or (reply.status, reply.read())
            connection.close()
        with suppress(ConnectionError):
            self.send_response_only(answer[0])
            for name, value in [*headers, ("Content-Length", len(answer[1])), ("Connection", "close")]:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(answer[1])

    do_GET = do_PUT = do_POST = do_DELETE = forward


@contextmanager
def front_of(server):
    with PublicModel(server.environment["AWS_ENDPOINT_URL"]) as front:
        threading.Thread(target=front.serve_forever, args=[0.02], daemon=True).start()
        yield front
        front.shutdown()
