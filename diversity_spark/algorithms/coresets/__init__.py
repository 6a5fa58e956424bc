"""GMM, GMM-EXT, GMM-GEN and SMM. Knows nothing of Spark or files."""
