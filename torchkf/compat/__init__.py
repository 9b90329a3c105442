"""Other libraries' interfaces, as adapters over torchkf."""
