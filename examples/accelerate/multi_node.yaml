# Two machines with four GPUs each. On each, add --machine_rank and --main_process_ip to `accelerate launch`.
# All machines must see the same data and the same output folder.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 2
num_processes: 8  # over all machines
machine_rank: 0
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: "no"
use_cpu: false
