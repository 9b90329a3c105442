"""The method after Ouala et al. (2018): neural Kalman filters on the EOFs of patches."""
