"""A whole analysis: its file, its stages, resuming and the cluster."""
