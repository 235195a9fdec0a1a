# Pods on Kubernetes with KubeRay 1.5.1 or later, for one run. `smm submit` stays until the run ends, then deletes them.
# It needs kubectl. Read "The first run" and "What has been tested" in docs/cluster.md first.
kind: kuberay
max_nodes: 8          # worker pods, besides the head
cpus_per_node: 8
memory: 16Gi          # for each worker pod
idle_minutes: 5
time: "06:00:00"      # the run is stopped and fetched then
# namespace: research
# packages: [quantecon]    # what else the model imports
# worker_pod: {nodeSelector: {cloud.google.com/gke-spot: "true"}}    # laid over the workers' pod spec
