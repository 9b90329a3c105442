"""Backends compute the same numbers at different speeds. Internal: import from torchkf."""
