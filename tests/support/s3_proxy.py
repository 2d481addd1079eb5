"""A stand-in for the habits of other S3 servers and links: on loopback, in front of the real one."""

import http.client
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


def error(status, code):
    """Return the status and the body of an S3 error with that code."""
    return status, f"<Error><Code>{code}</Code></Error>".encode()


class S3Proxy(ThreadingHTTPServer):
    """Passes requests on to the real server, as an endpoint or an HTTP proxy. `requests` lists method and target.

    `before(method, target, body)` may give a status and body instead of the server's, and `after(method, status)` in
    place of them. Uploads are taken at `rate` bytes a second.
    """

    daemon_threads = True

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = urlsplit(upstream).netloc
        self.requests = []
        self.rate = None
        self.before = lambda *_: None
        self.after = lambda *_: None
        self.url = f"http://127.0.0.1:{self.server_port}"


class _Handler(BaseHTTPRequestHandler):
    """Serves one request to the proxy."""

    def forward(self):
        """Answer as the hook `before` says, or else as the real server and the hook `after` do."""
        proxy = self.server
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        time.sleep(length / proxy.rate if proxy.rate else 0)
        target = urlsplit(self.path)._replace(scheme="", netloc="").geturl()
        proxy.requests.append((self.command, target))

        headers = []
        answer = proxy.before(self.command, target, body)
        if not answer:
            connection = http.client.HTTPConnection(proxy.upstream)
            connection.request(self.command, target, body, dict(self.headers))  # with the host that was signed
            reply = connection.getresponse()
            headers = [pair for pair in reply.getheaders() if pair[0] not in ("Content-Length", "Transfer-Encoding")]
            answer = proxy.after(self.command, reply.status) or (reply.status, reply.read())
            connection.close()

        status, content = answer
        with suppress(ConnectionError):
            self.send_response_only(status)
            for name, value in [*headers, ("Content-Length", len(content)), ("Connection", "close")]:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    do_GET = forward
    do_PUT = forward
    do_POST = forward
    do_DELETE = forward


@contextmanager
def proxy_for(server):
    """Yield a proxy in front of that server, which serves from a thread."""
    with S3Proxy(server.environment["AWS_ENDPOINT_URL"]) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.02], daemon=True).start()
        yield proxy
        proxy.shutdown()
