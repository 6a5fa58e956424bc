import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist, pdist

from diversity_spark import InputError, evaluate, select
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.common.options import OBJECTIVE_NAMES
from diversity_spark.runtime.engines import local
from diversity_spark.verbs.generate import SyntheticSource, synthetic_points
from tests.cases import cloud, plain_farthest_first

ALGORITHMS = ["two-round", "randomized", "three-round", "recursive"]


def test_fast_on_one_partition_is_plain_farthest_first():
    points = cloud(1, 3000)
    picked = select(points, 20, effort="fast")
    assert picked.indices.tolist() == plain_farthest_first(points, 20)


@pytest.mark.parametrize("objective", OBJECTIVE_NAMES)
def test_rows_are_ordered_farthest_first_and_carry_their_distance(objective):
    points = cloud(0)
    picked = select(points, 7, objective=objective)
    chosen = points[picked.indices]
    assert plain_farthest_first(chosen, 7) == list(range(7))
    gaps = [cdist(chosen[[i]], chosen[:i]).min() for i in range(1, 7)]
    assert picked.rows["pick_distance"].to_pylist()[1:] == pytest.approx(gaps)
    assert picked.rows["pick_rank"].to_pylist() == list(range(1, 8))
    assert picked.rows["row"].to_pylist() == picked.indices.tolist()
    assert picked.value == pytest.approx(evaluate(chosen)[objective])


@pytest.mark.parametrize("objective", OBJECTIVE_NAMES)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_far_points_hidden_in_a_dense_cloud_are_found(algorithm, objective):
    points = np.random.default_rng(0).normal(size=(6000, 3)) / 100
    hidden = [17, 2500, 2501, 5999]
    points[hidden] = [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
    memory = "4k" if algorithm == "recursive" else "1m"
    shape = {"partitions": 12, "coreset_size": 8, "memory": memory, "algorithm": algorithm}
    # The paper's GMM spends one pick on an arbitrary start; the search wins it back.
    assert set(select(points, 5, objective=objective, effort="fast", **shape).indices) > set(hidden)
    picked = select(points, 4, objective=objective, **shape)
    assert sorted(picked.indices) == hidden
    assert picked.report["coreset_rows"] * 24 <= (4096 if algorithm == "recursive" else 2**20)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_gives_k_different_rows_and_a_true_bound(algorithm, seed):
    points = cloud(seed, 300)
    dealing = "random" if algorithm == "randomized" else ("as-is", "adversarial")[seed % 2]
    shape = {"partitions": 9, "coreset_size": 12, "partitioning": dealing, "effort": "fast"}
    memory = "2k" if algorithm == "recursive" else "1m"
    picked = select(points, 12, objective="max-sum", algorithm=algorithm, memory=memory, **shape)
    assert len(set(picked.indices)) == 12
    assert picked.value == pytest.approx(pdist(points[picked.indices]).sum())
    best = select(points, 12, objective="max-sum").value
    assert best / 2 <= picked.value
    assert best <= picked.upper_bound


def test_every_kind_of_data_gives_the_same_rows(tmp_path):
    points = cloud(0)
    frame = pd.DataFrame(points, columns=["x0", "x1", "x2"], index=np.arange(200) * 10)
    table = pa.table({"v": list(points)})
    np.save(tmp_path / "a.npy", points)
    pq.write_table(table, tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv", index=False)
    expected = select(points, 6)
    for data in (scipy.sparse.csr_array(points), table):
        assert select(data, 6).indices.tolist() == expected.indices.tolist()
    rows = select(frame, 6, features="x*").rows
    pd.testing.assert_frame_equal(rows[frame.columns], frame.iloc[expected.indices])
    for name, features in (("a.npy", None), ("a.parquet", "v"), ("a.csv", "x*")):
        picked = select(tmp_path / name, 6, features=features)
        assert picked.indices is None
        assert picked.rows["pick_distance"].equals(expected.rows["pick_distance"])


def test_the_rows_do_not_depend_on_the_cores(monkeypatch):
    results = []
    for cores in (1, 2):
        monkeypatch.setattr(local, "usable_cores", lambda cores=cores: cores)
        results.append(select(cloud(1, 20_000), 10, partitions=7, partitioning="random").indices)
    assert results[0].tolist() == results[1].tolist()


def test_a_task_holds_a_bounded_part_of_a_large_partition():
    options = {"effort": "fast", "partitions": 1, "memory": "2m"}
    select(SyntheticSource(200_000, 3, 8), 8, **options)  # Compiling takes memory too.
    tracemalloc.start()
    picked = select(SyntheticSource(3_000_000, 3, 8), 8, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert picked.report["rows_read"] == 3_000_000
    assert peak < 24 * 3_000_000 / 3


def test_the_synthetic_data_is_the_papers():
    lengths = np.linalg.norm(synthetic_points(200_000, 3, 16, seed=5), axis=1)
    assert np.isclose(lengths, 1).sum() == 16
    assert np.sort(lengths)[-17] <= 0.8
    assert (lengths < 0.4).mean() == pytest.approx(1 / 8, abs=0.005)


def test_output_and_report_are_written_and_never_replaced_unasked(tmp_path):
    paths = {"output": tmp_path / "out.parquet", "report": tmp_path / "report.json"}
    picked = select(cloud(0), 5, **paths)
    assert pq.read_table(paths["output"]).to_pylist() == picked.rows.to_pylist()
    assert json.loads(paths["report"].read_text()) == picked.report
    with pytest.raises(InputError, match="overwrite=True"):
        select(cloud(0), 3, **paths)
    assert pq.read_table(paths["output"]).num_rows == 5
    select(cloud(0), 3, overwrite=True, **paths)
    assert pq.read_table(paths["output"]).num_rows == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrik": "cosine"}, "Did you mean 'metric'"),
        ({"metric": "cosinus"}, "one of euclidean, cosine"),
        ({"memory": "lots"}, "such as 512m"),
        ({"coreset_size": 2}, "below k=3"),
        ({"partitions": 2.5}, "whole number"),
        ({"state": "folder"}, "select cannot honour state="),
        ({"algorithm": "randomized", "partitioning": "as-is"}, "needs random partitioning"),
        ({"engine": "local", "master": "local[2]"}, "master= is for Spark"),
    ],
)
def test_wrong_options_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        select(np.eye(4), 3, **options)


@pytest.mark.filterwarnings("error")
def test_evaluate_warns_before_a_long_run_and_not_before_a_short_one():
    points = np.random.default_rng(0).random((50_000, 3))
    assert evaluate(points[:50])["remote-edge"] == pytest.approx(pdist(points[:50]).min())
    with pytest.raises(DiversityWarning, match="every pair of these 50,000 rows"):
        evaluate(points)


def test_spark_is_not_even_imported_for_a_local_run_or_a_refused_one():
    script = """
import sys, numpy, diversity_spark as d
d.select(numpy.eye(4), 2, effort="fast")
for wrong in ({"k": 9}, {"k": 2, "features": "typo"}):
    try:
        d.select(numpy.eye(4), engine="spark", **wrong)
    except d.InputError:
        print("refused")
print("pyspark" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["refused", "refused", "False"], "")
