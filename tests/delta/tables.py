"""What the tests' Python snippets share: tables.py SNIPPET. Tables are read and written by `deltalake`.

It writes no deletion vectors and only one kind of checkpoint. The others are made here, and it reads them back.
"""

import json
import os
import struct
import sys
import uuid
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, QueryBuilder, write_deltalake

Action = dict[str, Any]
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def append(table: str, columns: dict[str, Any], **options: Any) -> None:
    write_deltalake(table, pa.table(columns), **{"mode": "append", **options})


def query(table: str, sql: str = "select * from t") -> pa.Table:
    return pa.table(QueryBuilder().register("t", DeltaTable(table)).execute(sql).read_all())


def plain(value: Any) -> Any:
    """A value without what only one side has: null fields, a map's form, a zone's name."""
    if isinstance(value, tuple):
        value = {"key": value[0], "value": value[1]}
    if isinstance(value, dict):
        return {name: plain(own) for name, own in sorted(value.items()) if own is not None}
    return [plain(item) for item in value] if isinstance(value, list) else str(value)


def check_same(table: str, exported: str) -> None:
    theirs, ours = (sorted(repr(plain(row)) for row in t.to_pylist()) for t in (query(table), pq.read_table(exported)))
    assert theirs == ours, f"the table has {theirs[:20]}, and the shard {ours[:20]}"


def log(table: str, version: int) -> Path:
    return Path(table, "_delta_log", f"{version:020}.json")


def actions(table: str, version: int, kind: str) -> list[Action]:
    lines = map(json.loads, log(table, version).read_text().splitlines())
    return [line[kind] for line in lines if kind in line]


def commit(table: str, *lines: Action) -> None:
    version = max(int(path.stem) for path in Path(table, "_delta_log").glob("?" * 20 + ".json")) + 1
    log(table, version).write_text("".join(json.dumps(line) + "\n" for line in lines))


def z85(data: bytes) -> str:
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    return "".join(Z85[word // 85**power % 85] for (word,) in words for power in range(4, -1, -1))


def vector(table: str, rows: list[int], kind: str) -> Action:
    """A deletion vector of rows below 65,536: in the log, or in a file by a relative or an absolute path."""
    bitmap = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    described = {"storageType": kind, "sizeInBytes": len(bitmap), "cardinality": len(rows)}
    if kind == "i":
        return {**described, "pathOrInlineDv": z85(bitmap)}
    name = uuid.uuid4()
    path = Path(table, "ab", f"deletion_vector_{name}.bin").absolute()
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"\x01" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    return {**described, "offset": 1, "pathOrInlineDv": "ab" + z85(name.bytes) if kind == "u" else path.as_uri()}


def delete_rows(table: str, rows: list[int], kind: str) -> None:
    """Gives the file that the last version added a new deletion vector."""
    (old,) = actions(table, DeltaTable(table).version(), "add")
    commit(table, {"add": {**old, "deletionVector": vector(table, rows, kind)}}, {"remove": old})


def forget_log(table: str) -> Path:
    """Leaves nothing of the log but a new checkpoint and its version, and gives that checkpoint."""
    own = DeltaTable(table)
    own.create_checkpoint()
    for path in Path(table, "_delta_log").iterdir():
        if not path.name.startswith(f"{own.version():020}"):
            path.unlink()
    return log(table, own.version()).with_suffix(".checkpoint.parquet")


def vacuum(table: str) -> None:
    DeltaTable(table).vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)


exec(sys.argv[1])
# The threads of Arrow and of `deltalake` can abort a process that ends in the usual way.
sys.stdout.flush()
os._exit(0)
