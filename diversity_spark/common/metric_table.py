"""The table of metrics. A new metric is one file in `compute/metrics/`, and one row here.

The table holds names and not classes, so that checking options and `--help` need not import numba.
"""

# Each metric's module in `metrics/`, and its class.
METRIC_CLASSES = {
    "euclidean": ("minkowski", "Euclidean"),
    "cosine": ("cosine", "Cosine"),
    "jaccard": ("jaccard", "Jaccard"),
    "manhattan": ("minkowski", "Manhattan"),
    "haversine": ("haversine", "Haversine"),
    "hamming": ("hamming", "Hamming"),
    "weighted-jaccard": ("weighted_jaccard", "WeightedJaccard"),
}
