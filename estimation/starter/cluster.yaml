# For `smm submit SPEC --cluster cluster.yaml`. Add --dry-run to read the batch script first.
kind: slurm
nodes: 1
cpus_per_node: 16
time: "01:00:00"
# host: me@login.example.edu    # to submit from this machine, over ssh
# partition: main
# account: my_group
# setup: [module load python]    # shell lines to run first
