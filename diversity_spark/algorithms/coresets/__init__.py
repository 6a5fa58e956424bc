"""The paper's core-sets: small sets of rows that hold a nearly optimal selection of the input.

`coreset` holds the `CoreSet` value. `gmm` builds the MapReduce core-sets GMM, GMM-EXT and GMM-GEN,
and `smm` the streaming core-sets SMM and SMM-EXT, with helpers in `smm_update` and `smm_merge`.
`weighted_sample` builds the core-set of the representative objective, which is not in the paper.
"""
