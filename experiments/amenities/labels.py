"""What every report of each part must say."""

MONTE_CARLO = (
    "Tables 4 and 5 (simulated data) are a replication in distribution: the published errors average 10 random "
    "replications, so a cell can agree only within a factor."
)
INVENTED_CITY = (
    "A demonstration on an invented city: none of these numbers describes Amsterdam, and any targets are the model's "
    "own output."
)
