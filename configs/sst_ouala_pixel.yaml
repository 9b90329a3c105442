# The method after Ouala et al. (2018), with a forecast covariance that is diagonal in pixel space.
#   torchkf fill clouded.nc -o filled.nc --config configs/sst_ouala_pixel.yaml
method: ouala
ouala:
  covariance: pixel
