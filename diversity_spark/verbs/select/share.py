"""Turning a k that is a share of the usable rows, such as `-k 2%`, into a count."""

from dataclasses import replace

from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.common.options import Conditions, Options, ReadOptions, Share, with_k
from diversity_spark.compute.block import Block
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.runtime.datasets.tagging import tagger_of
from diversity_spark.verbs.select.mapreduce.plan import make_plan
from diversity_spark.verbs.select.mapreduce.rounds import workload


def count_share(dataset: Dataset, options: Options) -> tuple[Dataset, Options]:
    """Return the dataset, and the options with k as a count of rows.

    A share costs one pass, which counts the usable rows. Where the input's length is known, a share
    that is too large for the memory is refused before that pass.
    """
    if not isinstance(share := options.k, Share):
        return dataset, options
    is_cap = options.min_distance is not None or options.max_similarity is not None
    if (rows := dataset.input.known_rows) and options.objective in OBJECTIVES and not is_cap:
        at_most = with_k(options, share.of(rows))
        make_plan(
            Problem.plain(OBJECTIVES[options.objective], at_most.k), workload(dataset), at_most
        )
    # A row without a score is not usable either.
    tagger = tagger_of(dataset, options.only(Conditions), options.only(ReadOptions))
    tagged = dataset.with_reader(replace(dataset.reader, tagger=tagger))
    _, tally = tagged.reduce(_CountRows(), "Counting rows")
    return replace(dataset, tally=tagged.counted(tally).tally), with_k(
        options, share.of(tally.usable)
    )


class _CountRows(Pass[None]):
    """A pass that finds nothing. It is run for the tally of rows that every pass returns."""

    def over_block(self, block: Block) -> None:
        return None

    def merge(self, findings: list[None]) -> None:
        return None

    def result_bytes(self, row_bytes: int) -> int:
        return 0
