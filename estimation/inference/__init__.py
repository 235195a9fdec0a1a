"""What an estimate is worth: slopes, errors, tests and sensitivity. No I/O."""
