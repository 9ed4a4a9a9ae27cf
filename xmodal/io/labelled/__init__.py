"""Maps and a_ℓm that are xarray objects or zarr stores, which are read by label and lazily."""
