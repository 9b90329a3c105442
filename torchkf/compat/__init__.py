"""Other libraries' interfaces, as adapters over torchkf."""

from torchkf.compat import pykalman

__all__ = ["pykalman"]
