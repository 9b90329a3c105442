"""Fill the gaps in maps of sea-surface temperature."""

from torchkf.sst.field import Field
from torchkf.sst.reading import read_field

__all__ = ["Field", "read_field"]
