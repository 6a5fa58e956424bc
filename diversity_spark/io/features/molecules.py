"""Recognising molecules written as SMILES or as molfiles, and fingerprinting them with RDKit."""

import re
import threading
from collections import Counter

import pyarrow as pa

from diversity_spark.common.extras import import_extra

# Morgan fingerprints of this size are the field's usual ECFP4. Stream states rely on both figures.
RADIUS, FINGERPRINT_BITS = 2, 2048

_BRACKETED = r"\[\d*[A-Za-z*][A-Za-z\d@+:-]*\]"
_ATOM = rf"{_BRACKETED}|Br|Cl|[BCNOPSFIbcnops*]"
_SMILES = re.compile(rf"(?:{_ATOM})(?:{_ATOM}|[-=#$:/\\().%\d])*+")
_END_OF_MOLFILE = "M  END"

# RDKit's log is switched off for the whole process, so only one thread at a time may do that.
_QUIET = threading.Lock()


def are_molecules(cells: list[str], named_so: bool) -> bool:
    """Whether the cells hold molecules. In a column named for SMILES, one cell is enough."""
    if any(f"\n{_END_OF_MOLFILE}" in cell for cell in cells):
        return True
    spelt = list(filter(_is_smiles, cells))
    if named_so:
        return bool(spelt)
    # Short codes such as NO, C and FF are valid SMILES too, so some cell must have three carbons.
    return 2 * len(spelt) > len(cells) and any(cell.lower().count("c") > 2 for cell in spelt)


def _is_smiles(cell: str) -> bool:
    smiles = cell.partition(" |")[0]
    if not _SMILES.fullmatch(smiles):
        return False
    ring_bonds = Counter(re.findall(r"\d", re.sub(_BRACKETED, "", smiles)))
    return all(count % 2 == 0 for count in ring_bonds.values())


def fingerprints(text: pa.Array) -> pa.Array:
    """Packed bits for each cell, or null where RDKit finds no molecule in it."""
    chem = import_extra("rdkit.Chem", "compounds", "Fingerprinting molecules")
    from rdkit import DataStructs, rdBase
    from rdkit.Chem import rdFingerprintGenerator

    morgan = rdFingerprintGenerator.GetMorganGenerator(radius=RADIUS, fpSize=FINGERPRINT_BITS)

    def fingerprint(cell: str | None) -> bytes | None:
        if not cell:
            return None
        if _END_OF_MOLFILE in cell:
            molecule = chem.MolFromMolBlock(cell)
        else:
            # RDKit stops at the first character beyond ASCII, and gives what it has read so far.
            molecule = chem.MolFromSmiles(cell.strip()) if cell.strip().isascii() else None
        if molecule is None or not molecule.GetNumAtoms():
            return None
        return bytes(DataStructs.BitVectToBinaryText(morgan.GetFingerprint(molecule)))

    with _QUIET, rdBase.BlockLogs():
        return pa.array(map(fingerprint, text.to_pylist()), pa.binary())
