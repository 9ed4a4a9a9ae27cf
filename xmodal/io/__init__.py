"""Readers and writers of users' files, of the store and of the catalogs."""
