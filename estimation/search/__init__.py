"""Who proposes points. Every search is a deterministic generator that does no I/O."""
