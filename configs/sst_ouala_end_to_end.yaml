# The method after Ouala et al. (2018), with all its networks trained at once through the filter.
#   torchkf fill clouded.nc -o filled.nc --config configs/sst_ouala_end_to_end.yaml
method: ouala
ouala:
  training: end_to_end
