"""A PostgreSQL server with stock settings, on loopback, for as long as a suite needs it."""

import os
import pwd
import secrets
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


def program(name: str) -> Path:
    """Debian keeps the server's programs out of the path."""
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), key=lambda path: float(path.parts[-3]))
    if found:
        return found[-1]
    if path := shutil.which(name):
        return Path(path)
    raise RuntimeError(f"cannot find {name}: install PostgreSQL")


@dataclass
class Postgres:
    url: str

    def psql(self, *statements: str) -> list[str | Path]:
        """The command that runs these statements."""
        commands = [word for statement in statements for word in ("-c", statement)]
        return [program("psql"), self.url, "-XqAt", "-v", "ON_ERROR_STOP=1", *commands]

    def sql(self, *statements: str) -> str:
        """Runs statements, and gives their rows as lines of cells with `|` between."""
        return subprocess.run(self.psql(*statements), check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


@contextmanager
def server(*settings: str) -> Iterator[Postgres]:
    """Starts a new cluster in a temporary folder, and removes it afterwards. Each setting is NAME=VALUE."""
    # PostgreSQL refuses to run as root.
    account = pwd.getpwnam("nobody") if os.geteuid() == 0 else None
    user, group = (account.pw_uid, account.pw_gid) if account else (None, None)
    with tempfile.TemporaryDirectory(prefix="bench-postgres-") as folder:

        def run(name: str, *arguments: str) -> None:
            command = [str(program(name)), "-D", "data", *arguments]
            subprocess.run(command, check=True, cwd=folder, user=user, group=group, stdout=subprocess.DEVNULL)

        if account:
            os.chown(folder, account.pw_uid, account.pw_gid)
        password = secrets.token_hex(16)
        Path(folder, "password").write_text(password)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        run("initdb", "-U", "bench", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "--locale=C", "-N")
        options = [f"-p {port} -h 127.0.0.1 -k ''", *(f"-c {setting}" for setting in settings)]
        run("pg_ctl", "-w", "-l", "log", "-o", " ".join(options), "start")
        try:
            yield Postgres(f"postgres://bench:{password}@127.0.0.1:{port}/postgres")
        finally:
            run("pg_ctl", "-w", "-m", "immediate", "stop")
