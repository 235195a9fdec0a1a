# One Slurm node. From a login node:  smm submit spec.yaml --cluster slurm-one-node.yaml
kind: slurm
cpus_per_node: 16     # one worker for each
time: "04:00:00"      # hours:minutes:seconds. Near the limit the run saves, requeues itself and goes on
# partition: main     # `sinfo` lists them
# memory: 32G
