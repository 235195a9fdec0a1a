# Many Slurm nodes. From a login node:  smm submit spec.yaml --cluster slurm.yaml
kind: slurm
nodes: 8
cpus_per_node: 32
time: "12:00:00"      # hours:minutes:seconds. Near the limit the run saves, requeues itself and goes on
max_requeues: 10
# partition: main     # `sinfo` lists them
# account: my_group
# qos: normal
# memory: 64G         # for each node
# sbatch: {mail-type: END, constraint: icelake}    # any other sbatch flag, by its long name
# setup:              # shell lines that run first. The job uses the Python that submitted it
#   - module load julia
# container: model.sif    # every process runs under Apptainer
