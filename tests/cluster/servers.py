"""A dask cluster of real processes and an S3 server, all on this machine's loopback interface."""

import contextlib
import http.client
import http.server
import json
import logging
import os
import subprocess
import sys
import threading
import time

import psutil

LOOPBACK = "127.0.0.1"
KEY, SECRET = "DUMMYKEYID0123456789", "dummy-secret-Zq81Xw7v"

_NO_DASHBOARD = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
_CALM = {
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still false after {seconds} s")
        time.sleep(0.02)


class Cluster:
    """`dask scheduler` and `dask worker`, each in a folder of its own with an empty cache."""

    def __init__(self, folder, environment=None):
        self.folder, self.environment, self.processes = folder, environment or {}, []
        contact = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(contact))
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            self.kill(process)

    def add_workers(self, count, *options, threads=1):
        """Start workers, and return their processes once they have joined."""
        arguments = self.address, "--no-nanny", "--nthreads", str(threads), *options
        started = [
            self._start("worker", *arguments, "--local-directory", ".") for _ in range(count)
        ]
        logs = [self.folder / str(self.processes.index(own)) / "log" for own in started]
        wait_until(lambda: all("Registered to" in log.read_text() for log in logs))
        return started

    def kill(self, process):
        process.kill()
        process.wait()

    def logs(self):
        return "".join(path.read_text() for path in self.folder.glob("*/log"))

    def listening_on(self):
        alive = (psutil.Process(own.pid) for own in self.processes if own.poll() is None)
        sockets = (socket for own in alive for socket in own.net_connections())
        return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}

    def _start(self, *arguments):
        home = self.folder / str(len(self.processes))
        home.mkdir(parents=True)
        own = {"XMODAL_CACHE": str(home / "cache"), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-m", "dask", *arguments, *_NO_DASHBOARD]
        environment = os.environ | _CALM | own | self.environment
        with (home / "log").open("w") as log:
            process = subprocess.Popen(command, cwd=home, stdout=log, stderr=log, env=environment)
        self.processes.append(process)
        return process


class S3Server:
    """moto's server, which keeps its data while it is stopped."""

    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.port, self._server = 0, None
        self.start()
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{self.port}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",
            "NO_PROXY": LOOPBACK,
            "no_proxy": LOOPBACK,
        }

    def start(self):
        from moto.server import ThreadedMotoServer

        if self._server is None:
            self._server = ThreadedMotoServer(LOOPBACK, self.port, verbose=False)
            self._server.start()
            self.port = self._server.get_host_and_port()[1]

    def stop(self):
        if (server := self._server) is not None:
            self._server = None
            server.stop()


@contextlib.contextmanager
def serving(handler):
    """The URL of a web server."""
    quiet = type("Quiet", (handler,), {"log_message": lambda *_: None})
    with http.server.ThreadingHTTPServer((LOOPBACK, 0), quiet) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}"
        finally:
            server.shutdown()


def relay(port, decide):
    """A handler that passes requests on to the server at this loopback `port`.

    `decide(method, path)` may give a status to answer with instead, "drop" to hang up at once, or
    "lose" to hang up once the request has taken effect.
    """

    class Relay(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def handle(self):
            with contextlib.suppress(ConnectionError):  # of a client that is killed
                super().handle()

        def pass_on(self):
            size = int(self.headers.get("Content-Length", 0))
            body, fate = self.rfile.read(size), decide(self.command, self.path)
            status, headers, content = fate, {"Content-Length": "0"}, b""
            if fate in (None, "lose") and len(body) == size:
                with contextlib.closing(http.client.HTTPConnection(LOOPBACK, port)) as server:
                    kept = {k: v for k, v in self.headers.items() if k.lower() != "expect"}
                    server.request(self.command, self.path, body, kept)
                    answer = server.getresponse()
                    status, headers, content = (
                        answer.status,
                        dict(answer.getheaders()),
                        answer.read(),
                    )
            if fate in ("drop", "lose") or len(body) < size:
                self.close_connection = True
                return
            self.send_response_only(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = pass_on

    return Relay
