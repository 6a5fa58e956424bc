"""The paper's MapReduce algorithms, written once against a dataset."""
