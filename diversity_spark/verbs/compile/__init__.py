"""`compile`: compiling kernels before a run needs them, by running small jobs of other verbs."""
