import gzip
import io

import pyarrow as pa
import pytest
from rdkit import Chem, DataStructs
from rdkit.Chem import rdFingerprintGenerator

from diversity_spark import evaluate, select
from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.file_source import read_stream
from tests.io.formats.loading import load, options_of
from tests.io.formats.samples import SMILES, sdf

MORGAN = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048)
SMI = "CCCCCCO 1\nc1ccncc1 500\nCCCCCCCO 9000\n"


def bits_of(molecules):
    return [set(MORGAN.GetFingerprint(molecule).GetOnBits()) for molecule in molecules]


def sets_in(loaded):
    return [set(entry) for entry in loaded.entries]


BITS = bits_of(map(Chem.MolFromSmiles, SMILES))
FILES = {
    "a.smi": SMI,
    "bare.smi": "\n".join(SMILES),
    "tabs.smi": "# from a vendor\n\n" + SMI.replace(" ", "\tname with spaces\t"),
    "header.smi": "SMILES Name\r\n" + SMI.replace("\n", "\r\n"),
    "second.smi": "id\tcanonical_smiles\n" + "".join(f"7\t{smiles}\n" for smiles in SMILES),
    "commas.smi": "smiles,id\n" + SMI.replace(" ", ","),
    "a.smi.gz": gzip.compress(SMI.encode()),
    "a.csv": "Smiles,id\n" + SMI.replace(" ", ","),
    "a.jsonl": "".join(f'{{"smiles": "{smiles}", "id": 1}}\n' for smiles in SMILES),
    "a.sdf": sdf(),
    "unended.sdf": sdf().removesuffix("$$$$\n"),
    "windows.sdf": sdf().replace("\n", "\r\n") + "\r\n",
    "mac.sdf": sdf().replace("\n", "\r"),
    "sdf.txt.gz": gzip.compress(sdf().encode()),
}


@pytest.mark.parametrize("name", FILES)
def test_molecules_become_morgan_fingerprints(saved, name):
    loaded = load(saved(FILES[name], name))
    assert (loaded.features.metric, sets_in(loaded), loaded.skipped) == ("jaccard", BITS, 0)


def test_pyridine_and_one_alcohol_are_picked(saved, tmp_path):
    picked = select(saved(SMI, "a.smi"), 2, output=tmp_path / "picks.smi", engine="local")
    lines = (tmp_path / "picks.smi").read_text().splitlines()
    assert set(lines) - set(SMI.splitlines()) == set()
    assert len(lines) == 2
    assert "c1ccncc1 500" in lines
    pair = [MORGAN.GetFingerprint(Chem.MolFromSmiles(line)) for line in lines]
    assert picked.value == pytest.approx(1 - DataStructs.TanimotoSimilarity(*pair))


def test_smiles_that_look_like_hexadecimal_or_go_by_another_name():
    rings = ["c1ccccc1", "C1CCCCC1", "CCCCCCCC"]
    loaded = load({"structure": rings}, features="structure", metric="tanimoto")
    assert sets_in(loaded) == bits_of(map(Chem.MolFromSmiles, rings))
    with pytest.raises(InputError, match="'structure' holds molecules") as refusal:
        load({"structure": rings, "id": [1, 2, 3]}, metric="tanimoto")
    assert "*" not in str(refusal.value)
    with pytest.raises(InputError, match="molecules, and so needs --metric jaccard"):
        load({"smiles": rings}, features="smiles", metric="cosine")


@pytest.mark.parametrize("bad", ["C1CC", "c1cccc1", "CC\u2013O"])
def test_a_molecule_that_does_not_parse_follows_invalid(saved, capfd, bad):
    path = saved(f"{SMI}{bad} broken\n", "a.smi")
    loaded = load(path)
    assert (sets_in(loaded), loaded.skipped) == (BITS, 1)
    with pytest.raises(InputError, match=f"line 4.* has '{bad}' .* not a valid molecule"):
        load(path, invalid="error")
    assert capfd.readouterr().err == ""


def test_an_extension_stays_with_its_smiles(saved):
    table = load(saved("C[C@H](N)O |&1:1| racemic one\nCCO  ethyl alcohol\n", "a.smi")).table
    assert table.to_pydict() == {
        "smiles": ["C[C@H](N)O |&1:1|", "CCO"],
        "name": ["racemic one", "ethyl alcohol"],
    }


def test_records_are_never_cut(saved, small_pieces):
    path = saved(sdf() * 12, "a.sdf")
    loaded = load(path)
    assert len(loaded.source.splits) > 3
    assert sets_in(loaded) == BITS * 12
    assert loaded.taken()["title"].to_pylist() == ["m0", "", "m2"] * 12
    assert loaded.table["note"].to_pylist() == ["two\nlines"] * 36
    piped = read_stream(io.BytesIO(path.read_bytes()), options_of())
    assert pa.Table.from_batches(piped) == loaded.table
    with pytest.raises(InputError, match="cut short"):
        load(saved(sdf()[:-400], "a.sdf"))


def test_picked_records_keep_their_items_and_gain_the_rank(saved, tmp_path):
    saved(sdf(["CCO", "c1ccncc1", "CCN"]), "in/a.sdf")
    saved(sdf(["ClC(Cl)Br"]).replace("<note>", "<vendor>"), "in/b.sdf")
    picked = select(tmp_path / "in", 4, output=tmp_path / "picks.sdf", engine="local")
    written = list(Chem.SDMolSupplier(str(tmp_path / "picks.sdf")))
    assert [molecule.GetProp("pick_rank") for molecule in written] == ["1", "2", "3", "4"]
    by_smiles = {Chem.MolToSmiles(molecule): molecule for molecule in written}
    assert by_smiles["c1ccncc1"].GetProp("pIC50") == "1.5"
    assert by_smiles["ClC(Cl)Br"].GetProp("vendor") == "two\nlines"
    assert not by_smiles["ClC(Cl)Br"].HasProp("note")
    assert evaluate(tmp_path / "picks.sdf", engine="local")["remote-edge"] == picked.value


def test_real_collections_against_rdkits_readers(outside_data):
    path = outside_data / "formats/example_compounds.sdf"
    assert sets_in(load(path)) == bits_of(Chem.SDMolSupplier(str(path)))
    path = outside_data / "formats/cluster_test.smi"
    assert sets_in(load(path)) == bits_of(Chem.SmilesMolSupplier(str(path), titleLine=False))
