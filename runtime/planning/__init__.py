"""All that is settled about a model before its first path."""
