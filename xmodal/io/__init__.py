"""Users' files, the store and the catalogs."""
