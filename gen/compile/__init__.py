"""Sources to a published folder."""
