"""Access to files, with no physics: URLs, retries, folders, fingerprints and the local cache."""
