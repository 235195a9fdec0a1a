# Machines from GCP, for one run. They cost money: `smm submit` stays until the run ends, then takes them down.
# It needs `pip install google-api-python-client` and your credentials. A new project's quota may be too small:
# read "The first run" and "What has been tested" in docs/cluster.md.
kind: cloud
provider: gcp
project: my-project
region: us-central1
zone: us-central1-a
machine: n2-highcpu-32
cpus_per_node: 32     # of that machine
max_nodes: 8          # workers, besides one small head
spot: true            # for workers. One that is reclaimed costs only its points in flight
idle_minutes: 5
time: "06:00:00"      # the run is stopped and fetched then, and each machine ends itself 30 minutes later
# packages: [quantecon]    # what else the model imports
