"""The files, processes and clocks around an estimation: open, prepare, drive and save."""
