"""Error structures: how rows form the independent units of a likelihood."""
