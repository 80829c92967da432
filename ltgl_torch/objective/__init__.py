"""The LTGL problem for given covariances. It imports the toolkit and `covariance`."""
