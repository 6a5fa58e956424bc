"""The readers of text formats, a module each. They share `encoding` and `records`."""
