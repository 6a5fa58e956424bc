"""The metrics by name. A new metric is one file in `metrics/`, and one row here.

The rows are text, so that options can be checked, and `--help` shown, without importing numba.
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
