"""One pass over rows as they arrive, and the state that carries it from run to run."""
