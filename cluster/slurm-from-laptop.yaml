# Many small Slurm jobs, from your own machine:  smm submit spec.yaml --cluster slurm-from-laptop.yaml
kind: slurm
host: me@login.example.edu    # or a name from ~/.ssh/config
folder: /scratch/me/smm       # there, on storage that the compute nodes see
worker_jobs: 16               # the run starts with the first, and the others join as Slurm starts them
cpus_per_node: 8              # of each job
time: "04:00:00"              # hours:minutes:seconds, of each job
# partition: main
# setup: [module load python]    # shell lines that run first
