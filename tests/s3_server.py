"""moto's S3 on a loopback port, with one bucket whose objects outlive a kill: s3_server.py PORT FOLDER.

moto keeps objects in memory. So each write that it accepts is also kept in FOLDER before it is
answered, and those are played back to it at the start.

It is as strict as the least forgiving of real servers: it has no bulk delete, and refuses a `+` in a
query. It speaks TLS if FOLDER has a `server.crt` and a `server.key`.

Files in FOLDER change it while it runs: `ignore` names a header that it overlooks in a put, and `page` has the
most keys that it lists at once.
"""

import logging
import sys
import threading
from pathlib import Path
from urllib.parse import quote, unquote

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

port, folder = int(sys.argv[1]), Path(sys.argv[2])
logging.getLogger("werkzeug").setLevel(logging.ERROR)
moto = create_backend_app("s3")
lock = threading.Lock()


def call(method, path, query="", data=b"", headers=()):
    path = quote(path)
    return moto.test_client().open(
        path, method=method, query_string=query, data=data, headers=list(headers), base_url=f"http://127.0.0.1:{port}"
    )


def saved(path):
    return folder / quote(path, safe="")


def setting(name):
    return (folder / name).read_text() if (folder / name).exists() else None


@Request.application
def serve(request):
    data = request.get_data()
    if request.method == "POST" or b"+" in request.query_string:
        return Response("<Error><Code>NotImplemented</Code></Error>", 501)
    query, headers = request.query_string.decode(), list(request.headers)
    if "list-type" in query and setting("page"):
        query += f"&max-keys={setting('page')}"
    if request.method == "PUT":
        headers = [(name, value) for name, value in headers if name != setting("ignore")]
    with lock:
        response = call(request.method, request.path, query, data, headers)
        if response.status_code < 300 and request.method == "PUT":
            (folder / "draft").write_bytes(data)
            (folder / "draft").rename(saved(request.path))
        if response.status_code < 300 and request.method == "DELETE":
            saved(request.path).unlink(missing_ok=True)
    return response


call("PUT", "/bucket")
for file in folder.glob("%2F*"):
    call("PUT", unquote(file.name), data=file.read_bytes(), headers=[("Content-Type", "application/octet-stream")])
tls = (folder / "server.crt", folder / "server.key") if (folder / "server.crt").exists() else None
make_server("127.0.0.1", port, serve, threaded=True, ssl_context=tls).serve_forever()
