# Each worker builds the model in a folder of its own and then runs it, so the program is never older than its source.
gfortran -O2 -o model smm.f90 model.f90 && exec ./model "$@"
