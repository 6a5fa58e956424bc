"""Folders whose own log or list says which of their files hold rows."""
