"""The `nfma` command. Nothing imports this package."""
