"""One call of a user's model: finding it, loading it, naming its moments and telling whether it has changed."""
