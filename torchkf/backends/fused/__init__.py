"""The `fused` backend: whole time loops and their adjoints, compiled for this CPU on first use."""
