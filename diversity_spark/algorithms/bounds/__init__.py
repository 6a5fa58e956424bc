"""Upper bounds on the best value that any k rows can have, each with its proof.

`cover`, `clique_cover`, `decremental` and `volume` bound the distance between the closest two rows,
and `negative_type` bounds the mean distance. `boxes`, `independent_set` and `k_center` hold the
data structures and the searches that these bounds use.
"""
