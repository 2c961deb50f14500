"""Text, HTML, LaTeX and CSV from labelled numbers. Private."""
