"""Views of a run: tables, figures and the terminal."""
