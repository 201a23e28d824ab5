# One machine, one process a GPU. The recipe chooses the precision.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
num_processes: 4
mixed_precision: "no"
use_cpu: false
