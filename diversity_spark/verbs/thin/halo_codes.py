"""Sending wide halo rows as one byte for each value, where a region only asks what may be near.

A coded row is decoded to a point within a known `margin` of the true one. So by the triangle
inequality, a search at the radius plus the margin finds every row that the true point is near.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from diversity_spark.compute.block import Block
from diversity_spark.compute.geometry import products
from diversity_spark.compute.geometry.pairwise import measure_to
from diversity_spark.compute.kernels.microkernel import LARGEST_CODE
from diversity_spark.compute.metrics.points import Dense, to_common_layout

# A target region, and the positions of the rows that go there.
Part = tuple[int, np.ndarray]

# The tags of coded rows: their codes, and the size of one step of each row's codes.
_CODES, _STEP = "codes", "step"
# The margin is this many times the usual error of a sample of this many rows. Rows with a larger
# error are sent whole.
_MARGIN_PER_ERROR, _SAMPLE_ROWS = 1.3, 256
# Codes are used only if the margin is below this share of the radius. A larger margin would make
# too many rows wait for another round.
_WIDEST_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class HaloCodes:
    """Codes rows around the middle of a few sampled `anchors`. With no anchors, rows stay whole."""

    anchors: Dense | None = None
    margin: float = 0.0

    @classmethod
    def of(cls, sample: Block | None, radius: float) -> "HaloCodes":
        """The coding for rows like those of `sample`, in a search at `radius`."""
        if not sample or not products.is_wide(sample.points):
            return cls()
        few = sample.take(slice(None, None, 1 + len(sample) // _SAMPLE_ROWS))
        assert isinstance(few.points, Dense)
        margin = _MARGIN_PER_ERROR * float(np.median(cls(few.points)._coded(few)[1]))
        return cls(few.points, margin) if margin < _WIDEST_MARGIN * radius else cls()

    def encode(self, block: Block, parts: Sequence[Part]) -> Iterator[tuple[int, Block]]:
        """Each part's target with its rows, which are coded if that keeps them in the margin."""
        if self.anchors is None or not isinstance(block.points, Dense) or not parts:
            yield from ((target, block.take(rows)) for target, rows in parts)
            return
        is_sent = np.zeros(len(block), np.bool_)
        is_sent[np.concatenate([rows for _, rows in parts])] = True
        coded, errors = self._coded(block.take(np.flatnonzero(is_sent)))
        places = is_sent.cumsum() - 1
        for target, rows in parts:
            is_close = errors[places[rows]] < self.margin * (1 - 1e-6)
            yield target, coded.take(places[rows[is_close]])
            yield target, block.take(rows[~is_close])

    def decode(self, block: Block) -> Block:
        """A block of `encode` with points again."""
        if self.anchors is None or _CODES not in block.tags:
            return block
        rounding = products.rounding_for(self.anchors, has_codes=True)
        kind, codes = self.anchors.values.dtype, block.tags[_CODES]
        with np.errstate(all="ignore"):
            values = np.subtract(codes, LARGEST_CODE, dtype=kind)
            values *= (block.tags[_STEP][:, None] / np.float64(rounding.scale)).astype(kind)
            values += rounding.origin[: codes.shape[1]].astype(kind)
        return replace(
            block.without(_CODES).without(_STEP), points=Dense(block.points.metric, values)
        )

    def _coded(self, block: Block) -> tuple[Block, np.ndarray]:
        """The rows as codes, and each one's distance from the point that it is decoded to."""
        assert self.anchors is not None
        assert isinstance(block.points, Dense)
        rounding = products.rounding_for(self.anchors, has_codes=True)
        rows, width = products.rounded(rounding, block.points), block.points.values.shape[1]
        tags = {_CODES: rows.codes[:, :width], _STEP: rows.terms[:, products.STEP]}
        coded = replace(block.without_points(), tags={**block.tags, **tags})
        errors = np.empty(len(block))
        with np.errstate(all="ignore"):
            points, decoded = to_common_layout(block.points, self.decode(coded).points)
            measure_to(points.view, decoded.view, np.arange(len(block)), errors)
        return coded, errors
