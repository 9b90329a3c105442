"""Fill the gaps in maps of sea-surface temperature."""

from torchkf.sst.field import Field

__all__ = ["Field"]
