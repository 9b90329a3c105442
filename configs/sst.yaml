# What `torchkf fill` does by default. Copy it, and change what you need.
#   torchkf fill clouded.nc -o filled.nc --config configs/sst.yaml
method: kalman
networks: true
effort: 1.0
seed: 0
