"""The readers of point clouds (LAS, LAZ, PLY and PCD), and the writer of LAS and LAZ."""
