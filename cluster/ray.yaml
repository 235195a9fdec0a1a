# A Ray cluster that is already running. It need not share any files with this machine.
kind: ray_jobs
address: http://127.0.0.1:8265    # its dashboard, here through a tunnel: ssh -N -L 8265:127.0.0.1:8265 HEAD
# token_file: ~/ray-token         # default: RAY_AUTH_TOKEN, RAY_AUTH_TOKEN_PATH or ~/.ray/auth_token
# workers: 64                     # the most to use or to ask an autoscaler for. Default: all that the search can use
# install: true                   # pip installs this package's dependencies for the job. Default: the nodes have them
# packages: [quantecon]           # what else the model imports
