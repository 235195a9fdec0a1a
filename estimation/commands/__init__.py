"""What each command does, other than to estimate."""
