"""Point clouds: LAS and LAZ, PLY and PCD."""
