# From a login node:  smm submit house_lock/fine_grid --cluster experiments/house_lock/slurm.yaml
kind: slurm
nodes: 4
cpus_per_node: 32     # 8 workers a node, as fine_grid.yaml gives each evaluation 4 CPUs
memory: 16G           # for each node; a worker needs about half a gigabyte
time: "02:00:00"
# partition: main
