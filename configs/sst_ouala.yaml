# The method after Ouala et al. (2018), trained in stages, with every option at its default.
#   torchkf fill clouded.nc -o filled.nc --config configs/sst_ouala.yaml
method: ouala
ouala:
  patch_size: 20
  overlap: 8
  eofs: 50
  covariance: eof
  integrator: euler
  training: staged
  shared: true
  recombine: true
  noise: 0.1
