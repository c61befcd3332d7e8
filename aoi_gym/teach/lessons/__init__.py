"""The four lessons, as marimo notebooks."""
