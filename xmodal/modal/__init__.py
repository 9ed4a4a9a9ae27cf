"""The modal method, labelled and lazy."""
