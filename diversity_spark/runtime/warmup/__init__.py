"""Compiling kernels before they are needed, by running small jobs on made-up rows."""
