"""`thin` and `assign` write a field's own format from a stream of tables."""

import laspy
import numpy as np
from rdkit import Chem

from diversity_spark import assign, thin
from tests.io.formats import samples


def test_a_thinned_point_cloud_and_its_dropped_points(saved, tmp_path):
    twice = np.vstack([samples.XYZ, samples.XYZ + 0.125])
    path = saved(samples.las(samples.point_cloud(twice), compressed=True), "a.laz")
    outputs = {"output": tmp_path / "kept.laz", "dropped": tmp_path / "dropped.las"}
    thin(path, min_distance=1, engine="local", **outputs)
    kept, dropped = map(laspy.read, outputs.values())
    assert sorted([*kept.intensity, *dropped.intensity]) == list(range(600))
    assert sorted(kept.intensity % 300) == list(range(300))
    np.testing.assert_array_equal(kept.xyz, twice[kept.intensity])
    np.testing.assert_array_equal(dropped.kept_id % 300, dropped.intensity % 300)


def test_thinned_records_are_as_they_came(saved, tmp_path):
    path = saved(samples.sdf(["CCO", "c1ccncc1", "CCN"]), "a.sdf")
    thin(path, min_distance=0.01, output=tmp_path / "kept.sdf", engine="local")
    assert (tmp_path / "kept.sdf").read_text() == path.read_text()


def test_assigned_molecules_keep_their_names(saved, tmp_path):
    path = saved("CCCCCCO hexan 1 ol\nc1ccncc1 pyridine\nCc1ccncc1 picoline\n", "a.smi")
    picks = saved("CCCCCCO\nc1ccncc1\n", "picks.smi")
    assign(path, to=picks, output=tmp_path / "all.smi", engine="local")
    written = Chem.SmilesMolSupplier(str(tmp_path / "all.smi"), delimiter="\t")
    assert [(m.GetProp("_Name"), m.GetProp("nearest_pick")) for m in written] == [
        ("hexan 1 ol", "1"),
        ("pyridine", "2"),
        ("picoline", "2"),
    ]
