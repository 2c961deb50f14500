"""The JSON file that `save` writes and `load` reads. docs/file-format.md describes it."""
