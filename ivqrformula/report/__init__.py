"""Snapshots of results, and what is made of them: frames, tables and plots."""
