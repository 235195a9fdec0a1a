"""Views of a run: the terminal, report.html, and tables and figures for a paper. None of them imports the model."""
