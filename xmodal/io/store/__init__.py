"""The zarr format of a store, and what is exported from one."""
