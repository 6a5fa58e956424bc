"""Tables as their writers leave them. Live rows have x from 0 up, and dead ones from FAR."""

import base64
import json
import struct

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from diversity_spark.io.formats.arrow_types import concat_rows
from diversity_spark.io.formats.file_source import open_source
from tests.io.formats.loading import options_of

deltalake = pytest.importorskip("deltalake")

FAR = 10_000


def rows(*bounds):
    ids = list(range(*bounds))
    return pa.table({"x": [float(i) for i in ids], "side": ["ab"[i % 2] for i in ids]})


def read(*paths):
    source = open_source(list(map(str, paths)), options_of())
    return concat_rows([pa.table(b) for split in source.splits for b in source.read(split)])


def xs(*paths):
    return sorted(read(*paths)["x"].to_pylist())


def append(path, table, **settings):
    # Several batches may be written in any order.
    deltalake.write_deltalake(path, table.combine_chunks(), **{"mode": "append"} | settings)
    return deltalake.DeltaTable(path)


def delta_after_delete(path, **settings):
    table = pa.concat_tables([rows(100), rows(FAR, FAR + 5)])
    append(path, table, **settings).delete(f"x >= {FAR}")
    return path


def commit(path, *actions):
    version = deltalake.DeltaTable(path).version() + 1
    (path / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def actions_of(path, verb):
    lines = (line for log in sorted(path.glob("_delta_log/*.json")) for line in log.open())
    return [action[verb] for action in map(json.loads, lines) if verb in action]


def strike_out(path, positions):
    """Commit a deletion vector for the last file added, as Spark does and deltalake cannot."""
    count, old = len(positions), actions_of(path, "add")[-1]
    # The protocol's magic number, then a 64-bit Roaring bitmap of one array container.
    bitmap = struct.pack(
        f"<IQIIIHHI{count}H", 1681511377, 1, 0, 12346, 1, 0, count - 1, 16, *positions
    )
    base85 = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
    z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    text = base64.b85encode(bitmap, pad=True).decode().translate(str.maketrans(base85, z85))
    vector = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(bitmap)}
    removed = {key: old[key] for key in ("path", "deletionVector") if key in old}
    added = old | {"deletionVector": vector | {"cardinality": count}, "dataChange": True}
    commit(path, {"remove": removed | {"dataChange": True}}, {"add": added})


def with_deletion_vectors(path, table, **settings):
    return append(path, table, configuration={"delta.enableDeletionVectors": "true"}, **settings)


def delta_after_deletion_vector(path):
    with_deletion_vectors(path, pa.concat_tables([rows(FAR, FAR + 5), rows(100)]))
    strike_out(path, range(5))
    return path


def sink(path):
    """Batch 1 was written twice, and committed once. The folder has been moved since."""
    (path / "_spark_metadata").mkdir(parents=True)
    pq.write_table(rows(FAR, FAR + 5), path / "part-00000-dead.parquet")
    for batch in (0, 1):
        name = f"part-00000-{batch}.parquet"
        pq.write_table(rows(50 * batch, 50 * batch + 50), path / name)
        status = {"path": f"file:///where%20it/was=then/{name}", "size": 1, "action": "add"}
        (path / f"_spark_metadata/{batch}").write_text(f"v1\n{json.dumps(status)}")
    return path


def saved_dataset(path, shards=((0, 50), (50, 100))):
    path.mkdir(parents=True, exist_ok=True)
    names = [f"data-{number:05}-of-{len(shards):05}.arrow" for number in range(len(shards))]
    for name, bounds in zip([*names, "cache-1a2b.arrow"], [*shards, (FAR, FAR + 5)], strict=True):
        with pa.ipc.new_stream(path / name, rows(1).schema) as writer:
            writer.write_table(rows(*bounds))
    state = {"_data_files": [{"filename": name} for name in names], "_split": None}
    (path / "state.json").write_text(json.dumps(state, indent=2))
    (path / "dataset_info.json").write_text(json.dumps({"citation": "", "features": {}}, indent=2))
    return path
