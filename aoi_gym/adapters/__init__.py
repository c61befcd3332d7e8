"""Other libraries' agents as policies."""
