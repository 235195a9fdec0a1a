"""Who evaluates: the scheduler, its pools and their workers."""
