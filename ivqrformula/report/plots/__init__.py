"""Figures for papers, from labelled numbers. Private."""
