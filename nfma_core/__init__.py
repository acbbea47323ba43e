"""Errors and file handling that every package shares. Nothing here imports torch.

This package is internal: `nfma_torch` and `nfma_hardware` export what users need of it.
"""

__version__ = "0.3.0"
