"""Presentation of a store's results: tables, plots and the HTML report."""
