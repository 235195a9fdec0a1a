"""The estimator, as tasks that ask for evaluations. Nothing here touches a file, a clock or a process."""
